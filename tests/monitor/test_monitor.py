import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn

import torch_specrank as sr


def test_ranks_of_pixels_and_tokens_without_changing_training(device):
    model = nn.Sequential(
        nn.Conv2d(1, 24, 2),
        nn.ReLU(inplace=True),
        nn.Flatten(2),
        sr.LowRankLinear(81, 40, 6),
        nn.Dropout(),
    ).to(device)
    twin, x = copy.deepcopy(model), torch.randn(16, 1, 10, 10, device=device)
    torch.manual_seed(1)
    with sr.RankMonitor(model) as monitor:
        output = model(x)
        output.sum().backward()
    torch.manual_seed(1)
    expected = twin(x)
    expected.sum().backward()
    assert monitor.ranks() == {"0": 4, "3": 6}
    assert torch.equal(output, expected) and torch.equal(model[0].weight.grad, twin[0].weight.grad)


def test_hooks_go_on_exit_even_after_an_error():
    model = nn.TransformerEncoderLayer(16, 2, 32, batch_first=True).eval()
    with pytest.raises(KeyError), sr.RankMonitor(model) as monitor, torch.no_grad():
        model(torch.randn(8, 20, 16))
        model(torch.full((8, 20, 16), torch.nan))
        raise KeyError
    assert list(monitor.ranks()) == ["self_attn", "linear1", "linear2"]
    assert monitor.ranks()["linear1"] in (15, 16)  # layer norm takes one direction
    assert not any(module._forward_hooks for module in model.modules())
    with pytest.raises(ValueError, match="no module"):
        sr.RankMonitor(model, layers=["head"])


class Conv1D(nn.Module):
    """As in GPT-2: a linear layer whose weight is transposed."""

    def __init__(self, nf, nx):
        super().__init__()
        self.nf, self.weight = nf, nn.Parameter(torch.randn(nx, nf))

    def forward(self, x):
        return x @ self.weight


class Tagger(nn.Module):
    def __init__(self):
        super().__init__()
        self.dense, self.mix = Conv1D(40, 10), nn.Conv1d(10, 30, 1)

    def forward(self, tokens, attention_mask=None):
        return self.dense(tokens), self.mix(tokens.mT)


@pytest.mark.parametrize("sentences", [8, 200])
def test_padding_is_left_out(sentences):
    model, tokens = Tagger(), torch.randn(sentences, 20, 10)
    mask = torch.arange(20) < torch.randint(5, 20, (sentences, 1))
    tokens[..., 3:] *= ~mask[..., None]
    for arguments, options, rank in [
        ((), {}, 10),
        ((mask,), {}, 3),
        ((), {"attention_mask": mask}, 3),
    ]:
        with sr.RankMonitor(model) as monitor:
            model(tokens, *arguments, **options)
        assert monitor.ranks() == {"dense": rank, "mix": rank}


def test_metrics_over_many_calls_with_a_bad_one():
    model, batches = nn.Sequential(nn.Linear(4, 30), nn.ReLU(inplace=True)), torch.randn(40, 16, 4)
    with sr.RankMonitor(model) as monitor:
        for step, batch in enumerate(batches):
            model(batch)
            if step == 20:
                model(batch * torch.nan)
    outputs = model[0](batches).detach().flatten(0, 1)
    values = torch.linalg.svdvals(outputs - outputs.mean(0))[:4]
    assert monitor.metrics() == pytest.approx(
        {
            "rank/0": 4,
            "effective_rank/0": float(torch.special.entr(values / values.sum()).sum().exp()),
            "variance/0": float(outputs.var(0).sum()),
        },
        rel=2e-3,
    )
    assert monitor.trackers["0"].samples_seen == 640


def test_a_compiled_model_that_has_run_before():
    model, x = nn.Sequential(nn.Linear(3, 50), nn.Linear(50, 20)), torch.randn(200, 3)
    compiled = torch.compile(model, backend="eager")
    compiled(x)
    for watched in (model, compiled):
        with sr.RankMonitor(watched) as monitor:
            compiled(x)
        assert list(monitor.ranks().values()) == [3, 3]
    compiled(x)
    assert [int(tracker.samples_seen) for tracker in monitor.trackers.values()] == [200, 200]


def watched(batches, **options):
    model = nn.Identity()
    with sr.RankMonitor(model, layers=[""], **options) as monitor:
        for batch in batches:
            model(batch)
    return monitor


@pytest.mark.parametrize("length", [6, 64])
def test_huge_tokens_hide_nothing_and_add_nothing(length, device):
    mixing = torch.randn(12, 64) * torch.linspace(1, 0.3, 12)[:, None]
    sources = torch.randn(8, 1024 // length, length, 12)
    sources[:, :, 0, 0] += 400
    batches = (sources @ mixing + torch.randn(64)).to(device)
    assert watched(batches).ranks() == {"": 12}
    assert watched(batches, variance=0.99).ranks()[""] >= 10
    assert watched(batches, variance=0.99, max_norm_ratio=None).ranks() == {"": 1}
    with pytest.raises(ValueError, match="max_norm_ratio"):
        watched(batches, max_norm_ratio=1)


def test_huge_tokens_in_one_feature_leave_a_smooth_spectrum_its_rank():
    turn = torch.linalg.qr(torch.randn(256, 256)).Q
    batches = torch.randn(8, 4, 128, 256) * torch.arange(1, 257) ** -0.35 @ turn
    without = watched(batches, max_rows=512).ranks()[""]
    batches[:, :, 0, 7] += 400
    assert watched(batches, max_rows=512).ranks()[""] == pytest.approx(without, abs=2)


def test_rare_rows_among_zeros_are_not_huge():
    rows = torch.randn(500, 4) @ torch.randn(4, 20) * (torch.rand(500, 1) < 0.1)
    total = float(rows.var(0, correction=0).sum())
    assert watched([rows]).metrics()["variance/model"] == pytest.approx(total, 1e-3)


@pytest.mark.parametrize("features", [600, 1100])
def test_every_call_has_a_like_share_of_the_sample(features):
    """Each call has one direction of its own."""
    batches = torch.randn(12, 512, 1).sign() * torch.eye(12, features)[:, None]
    monitor = watched(batches)
    tracker = monitor.trackers[""]
    assert monitor.ranks() == {"": 12} and 384 <= tracker.samples_seen <= 1024
    binomial_deviation = (11 / tracker.samples_seen) ** 0.5
    assert ((12 * tracker.running_var[:12] - 1).abs() < 3 * binomial_deviation).all()
    assert watched(batches[:1]).trackers[""].samples_seen == 512
    for options in ({"max_rows": 512}, {"half_life": 1e4}):
        assert watched(batches, **options).trackers[""].samples_seen == 12 * 512


def test_training_may_follow_inference_mode_in_one_sample():
    model, batches = nn.Linear(3, 600), torch.randn(6, 512, 3)
    with sr.RankMonitor(model) as monitor:
        for number, batch in enumerate(batches):
            with torch.inference_mode(0 < number < 4):
                model(batch)
    assert monitor.ranks() == {"": 3}


@pytest.mark.parametrize("bad", [0, 1, 5])
def test_a_bad_call_stays_out_of_the_sample(bad):
    batches = torch.randn(8, 512, 1).sign() * torch.eye(8, 600)[:, None]
    batches[bad, :, -1] = torch.inf
    variances = watched(batches).trackers[""].running_var
    assert (variances[:8] > 0).tolist() == [call != bad for call in range(8)]


@pytest.mark.parametrize(("rows", "rank", "width"), [(400, 5, 40), (30, 50, 50), (500, 300, 1100)])
def test_rankme_is_that_of_the_uncentred_rows(rows, rank, width):
    x = torch.randn(rows, rank) @ torch.randn(rank, width) + 3
    values = torch.linalg.svdvals(x.double())
    expected = torch.special.entr(values / values.sum() + 1e-7).sum().exp()
    metrics = watched(x.split(100), rankme=True, variance=0.5).metrics()
    assert metrics["rankme/model"] == pytest.approx(float(expected), rel=2e-3)
    with pytest.raises(ValueError, match="covariance='full'"):
        _ = sr.AdaptiveRank(width, covariance="sketch").rankme


def test_heads_of_torchs_attention_without_changing_training():
    model, x = nn.TransformerEncoderLayer(32, 4, 16, batch_first=True), torch.randn(64, 8, 32)
    with torch.no_grad():
        for head, rank in enumerate([1, 3, 5, 2]):
            values = torch.randn(8, rank) @ torch.randn(rank, 32)
            model.self_attn.in_proj_weight[64 + 8 * head : 72 + 8 * head] = values
    torch.manual_seed(1)
    with sr.RankMonitor(model, heads=True) as monitor:
        output = model(x)
    torch.manual_seed(1)
    assert torch.equal(output, model(x))
    assert monitor.head_ranks() == {"self_attn": [1, 3, 5, 2]}
    assert monitor.metrics()["head_rank/self_attn/2"] == 5
    with pytest.raises(ValueError, match="no attention module"):
        sr.RankMonitor(model, layers=["linear1"], heads=True)
    with pytest.raises(ValueError, match="heads=True"):
        sr.RankMonitor(model).head_ranks()


@pytest.mark.filterwarnings("error")
def test_a_healthy_layer_reads_high_and_a_collapsed_one_low():
    white, tail = torch.randn(2, 1000, 100)
    tail = tail * torch.arange(1, 101) ** -0.5
    tail[:, 0] *= 3  # a gap after the first value, as in a transformer
    collapsed = tail * torch.cat([torch.ones(2), torch.full((98,), 0.02)])
    for rows in (white, tail, collapsed):
        values = torch.linalg.eigvalsh(rows.T.cov()).flip(0)
        holding = 1 + int((values.cumsum(0) < 0.95 * values.sum()).sum())
        found = watched([rows], max_rows=1000, max_norm_ratio=None).ranks()[""]
        assert found == (2 if rows is collapsed else holding) and (found > 40 or rows is collapsed)
    assert watched([0 * white]).ranks() == {"": 0}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("decay", [0.25, 0.7])
def test_the_rank_does_not_depend_on_how_the_covariance_is_stored(decay):
    batches = torch.randn(4, 512, 1100) * torch.arange(1, 1101) ** -decay
    ways = ({}, {"rankme": True})
    sketched, full = (watched(batches, **options).metrics() for options in ways)
    assert sketched["rank/model"] == pytest.approx(full["rank/model"], rel=0.03)
    assert sketched["effective_rank/model"] == pytest.approx(full["effective_rank/model"], rel=0.2)


def test_a_cap_that_was_asked_for_warns():
    with pytest.warns(UserWarning, match="max_rank=5"):
        assert watched([torch.randn(200, 20)], max_rank=5).ranks() == {"": 5}


def test_copies_made_in_the_block_carry_only_the_users_hooks():
    model, x = nn.TransformerEncoderLayer(16, 2, 32, batch_first=True), torch.randn(8, 20, 16)
    own = model.linear1.register_forward_hook(ignore)
    with sr.RankMonitor(model, heads=True, every=2) as monitor, sr.RankMonitor(model):
        model(x)
        copies = copy.deepcopy(model), pickle.loads(pickle.dumps(model))
        own.remove()
    for twin in copies:
        tables = (t for m in twin.modules() for name, t in vars(m).items() if "_forward" in name)
        assert [hook for table in tables for hook in table.values()] == [ignore]
    assert b"torch_specrank" not in pickle.dumps(model) and monitor.ranks()


def ignore(*_):
    pass


@pytest.mark.skipif(not hasattr(torch.compiler, "set_stance"), reason="it needs torch 2.6")
@pytest.mark.parametrize("way", ["wrapped", "given the wrapper", "a part", "a function"])
def test_calls_that_are_not_observed_stay_compiled(way):
    torch.compiler.reset()
    model, runs = nn.Sequential(nn.Sequential(nn.Linear(3, 9), nn.ReLU(), nn.Linear(9, 9))), []
    options = {"backend": lambda graph, _: lambda *inputs: runs.append(1) or graph(*inputs)}
    if way == "a part":
        model[0] = torch.compile(model[0], fullgraph=True, **options)
    target = (lambda x: model(x)) if way == "a function" else model
    call = model if way == "a part" else torch.compile(target, fullgraph=True, **options)
    with sr.RankMonitor(call if way == "given the wrapper" else model, every=4) as monitor:
        for batch in torch.randn(10, 20, 3):
            call(batch)
    assert len(runs) == (0 if way == "a function" else 7)
    assert [int(tracker.samples_seen) for tracker in monitor.trackers.values()] == [60, 60]
    runs.clear(), call(batch)
    assert runs == [1]


class Pair(nn.Module):
    """It has no mask of its own, and calls its encoder twice."""

    def __init__(self):
        super().__init__()
        self.encoder = Tagger()

    def forward(self, tokens, masks):
        return [self.encoder(*each) for each in zip(tokens, masks, strict=True)]


@pytest.mark.parametrize("way", ["outer", "inner", "threads"])
def test_each_inner_call_has_its_own_padding(way):
    model, tokens = Pair(), torch.randn(6, 8, 20, 10)
    masks = torch.arange(20) < torch.randint(5, 20, (6, 8, 1))
    tokens[..., 3:] *= ~masks[..., None]
    with sr.RankMonitor(model) as monitor:
        if way == "threads":  # as DataParallel has them
            with ThreadPoolExecutor(3) as pool:
                list(pool.map(model.encoder, tokens, masks))
        else:
            (model if way == "outer" else model.forward)(tokens, masks)
    assert monitor.ranks() == {"encoder.dense": 3, "encoder.mix": 3}
    assert monitor.trackers["encoder.dense"].samples_seen == masks.sum()
