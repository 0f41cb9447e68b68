"""Every module gives the CPU's answers on a second device, and streams seldom wait for it.

The device is a simulated GPU, unless ``SPECRANK_DEVICE`` is ``simulated-mps`` or names a real one.
Each runs in deterministic mode.
"""

import copy
import os
from contextlib import nullcontext
from functools import cache, partial

import peft
import pytest
import torch
from torch import nn

import torch_specrank as sr
from benchmarks import datasets, planted
from benchmarks import planted_troubles as troubled
from tests.second_device.simulator import counted, simulated, waits
from tests.tiny_models import batches_for, tiny
from torch_specrank import hf

ROWS = planted.spiked(200, 1280, 5, 3).float() + 2
EXTRAS = [{}, {"half_life": 500, "whiten": True}, {"scale": True}, {"steady": True}]


NAME = os.environ.get("SPECRANK_DEVICE")
LIKE_MPS = NAME == "simulated-mps"
REAL = None if LIKE_MPS else NAME
counts_waits = pytest.mark.skipif(bool(NAME), reason="waits are counted on the simulated GPU")


@pytest.fixture
def sim():
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.use_deterministic_algorithms(True)
    torch.utils.deterministic.fill_uninitialized_memory = bool(REAL)
    with nullcontext(torch.empty(0, device=REAL).device) if REAL else simulated(LIKE_MPS) as device:
        yield device


def waits_of(call, *arguments):
    waits.clear()
    call(*arguments)
    return list(waits)


@counts_waits
def test_the_simulator_sees_waits_and_stray_tensors(sim):
    x = torch.ones(3, 3, device=sim)
    for read in (x.cpu, x.tolist, x.sum().item, lambda: x[x > 0], lambda: torch.linalg.eigh(x)):
        assert waits_of(read)
    assert not waits_of(lambda: x @ x + 1)
    with pytest.raises(RuntimeError, match="mixes devices"):
        x + torch.ones(3)
    with pytest.raises(RuntimeError, match="CPU generator"):
        torch.randn(3, device=sim, generator=torch.Generator())
    for forbidden in (x.cumsum, x.median):
        with pytest.raises(RuntimeError, match="deterministic"):
            forbidden(0)


@pytest.mark.skipif(not LIKE_MPS, reason="of the simulated MPS")
def test_the_simulator_refuses_what_mps_lacks(sim):
    x = torch.ones(3, 3, device=sim)
    for double in (x.double, lambda: x.sum(dtype=torch.float64), lambda: x.cpu().double().to(sim)):
        with pytest.raises(TypeError, match="float64"):
            double()
    for lacking in (torch.linalg.eigh, torch.linalg.qr, torch.special.airy_ai):
        with pytest.raises(NotImplementedError):
            lacking(x)


@pytest.mark.parametrize("size", [1, 128])
@pytest.mark.parametrize("extras", [*EXTRAS, {"allow_nan": True}], ids=str)
@counts_waits
def test_a_manual_forward_never_waits(sim, extras, size):
    pca = sr.StreamingPCA(200, every="manual", skip_invalid=True, device=sim, **extras)
    assert waits_of(pca, ROWS[:512].to(sim)) == [] and waits_of(pca.refresh)
    good = ROWS[512 : 512 + size].to(sim)
    for batch in (good, good * torch.inf, good):
        assert waits_of(pca, batch) == []
    assert pca.samples_seen == 512 + 2 * size and pca.rank == 5


@pytest.mark.parametrize("covariance", ["sketch", "full"])
@pytest.mark.parametrize("extras", [*EXTRAS, {"allow_nan": True}], ids=str)
def test_an_eval_forward_never_waits(sim, covariance, extras):
    pca = sr.StreamingPCA(200, covariance=covariance, **extras)
    pca.update(ROWS)
    expected, rows = pca.eval()(ROWS), ROWS.to(sim)
    assert waits_of(pca.to(sim), rows) == [] or LIKE_MPS
    torch.testing.assert_close(pca(rows).cpu(), expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("features", "size", "extras"),
    [(200, 1, {}), (40, 128, {}), (200, 256, {}), (200, 256, {"allow_nan": True})]
    + [(200, 32, extras) for extras in (*EXTRAS, {"allow_nan": True}, {"variance": 0.5})],
    ids=str,
)
@counts_waits
def test_an_update_of_the_sketch_waits_a_few_times(sim, features, size, extras):
    pca = sr.StreamingPCA(features, covariance="sketch", device=sim, **extras)
    stream = planted.changing_stream(features, [3, 30], 4 * size, size, deviation=20)
    for _, _, batch in stream:
        assert len(seen := waits_of(pca, batch.to(sim))) <= 7 + 6 * pca.allow_nan, seen


@pytest.mark.parametrize("covariance", ["sketch", "full"])
@counts_waits
def test_many_streams_wait_as_seldom_as_one(sim, covariance):
    rows = torch.stack([ROWS[:, torch.randperm(200)] for _ in range(12)], 1).to(sim)
    pca = sr.StreamingPCA(200, num_streams=12, covariance=covariance, device=sim)
    pca(rows[:640])
    assert len(waits_of(pca, rows[640:])) < 10 and pca.rank.tolist() == [5] * 12


@pytest.mark.parametrize("size", [1, 16])
@counts_waits
def test_at_its_own_pace_a_stream_waits_once_a_batch(sim, size):
    pca, twin = (sr.StreamingPCA(200, device=sim) for _ in range(2))
    pca(ROWS[:1000].to(sim))
    batches = ROWS[1000:].to(sim).split(size)
    counts = [len(waits_of(pca, batch)) for batch in batches[:5]]
    twin.load_state_dict(pca.state_dict())
    counts += [len(waits_of(pca, batch)) for batch in batches[5:]]
    assert sum(count > 1 for count in counts) == 1  # when the rows have grown by a quarter
    for batch in batches[5:]:
        twin(batch)
    for name, tensor in pca.state_dict().items():
        assert torch.equal(tensor.cpu(), twin.state_dict()[name].cpu())
    assert pca.rank == 5
    torch.testing.assert_close(pca.mean.cpu(), ROWS.mean(0))


@pytest.mark.parametrize("covariance", ["sketch", "full"])
@pytest.mark.parametrize(
    "extras",
    [{"half_life": 500, "scale": True, "steady": True}, {"skip_invalid": True, "allow_nan": True}],
    ids=str,
)
def test_many_complex_streams(sim, covariance, extras):
    rows = torch.stack([ROWS, ROWS.flip(1)], 1) * torch.arange(200).mul(1j).exp()
    options = {"num_streams": 2, "dtype": torch.complex64, "covariance": covariance, **extras}
    there, here = sr.StreamingPCA(200, device=sim, **options), sr.StreamingPCA(200, **options)
    for batch in (*rows[:1200].split(400), *rows[1200:].split(40)):
        there(batch.to(sim))
        here(batch)
    assert there.rank.device == there.estimate().rank.device == sim
    assert there.rank.tolist() == here.rank.tolist() == [5, 5]
    rebuilt = there.reconstruct(rows.to(sim)).cpu()
    torch.testing.assert_close(rebuilt, here.reconstruct(rows), atol=0.1, rtol=0)


@pytest.mark.parametrize("method", ["auto", "kpm", "lanczos", "block"])
def test_streams(sim, method):
    options = {"covariance": "sketch" if method == "auto" else "full", "method": method}
    pca, shard = (sr.StreamingPCA(200, allow_nan=True, **options).to(sim) for _ in range(2))
    rows = ROWS.masked_fill(torch.rand(ROWS.shape) < 0.1, torch.nan).to(sim)
    pca.update(rows[:640])
    shard.update(rows[640:])
    pca.merge(shard)
    assert pca.rank == 5 and abs(int(pca.estimate()) - 5) <= 1 and 100 < pca.effective_rank < 200
    assert (pca.impute(rows).cpu() - ROWS).square().mean() < 0.12
    assert pca.reconstruct(rows).device == pca.explained_variance_ratio.device == sim


@pytest.mark.parametrize("extras", [{"whiten": True}, {"allow_nan": True, "scale": True}], ids=str)
def test_a_stream_in_a_network(sim, extras):
    here, there = (nn.Sequential(sr.StreamingPCA(200, **extras)) for _ in range(2))
    there.to(sim).half().float()
    gradients = []
    for model, device in ((here, "cpu"), (there, sim)):
        model[0].update(ROWS.to(device), sample_weight=torch.linspace(1, 2, 1280).to(device))
        rows = ROWS[:8].to(device, copy=True).requires_grad_()
        model(rows).square().sum().backward()
        gradients.append(rows.grad.cpu())
    torch.testing.assert_close(*gradients, atol=0.01, rtol=0)  # the last rows may be waiting
    for name in ("mean", "units", "components", "explained_variance", "leading_variances"):
        assert getattr(there[0], name).device == sim
    with torch.device("meta"):
        empty = nn.Sequential(sr.StreamingPCA(200, **extras))
    empty.to_empty(device=sim).load_state_dict(there.state_dict())
    expected = there[0].transform(ROWS.to(sim)).cpu()
    torch.testing.assert_close(empty[0].transform(ROWS.to(sim)).cpu(), expected)
    torch.testing.assert_close(there.cpu()[0].transform(ROWS), expected, atol=1e-4, rtol=1e-4)
    assert all(buffer.is_cpu for buffer in there.buffers())


@pytest.mark.parametrize("covariance", ["sketch", "full"])
def test_outlying_drifting_and_changing_rows(sim, covariance):
    generator = torch.Generator().manual_seed(0)
    rows, rank = troubled.changing("added", 40, 3, 10, generator, rows=300)
    options = dict.fromkeys(("robust", "autocorrelated", "detect_changes"), True)
    pca = sr.StreamingPCA(40, covariance=covariance, device=sim, **options)
    for batch in troubled.spoiled(rows, "cells", generator)[:420].to(sim).split(140):
        pca(batch)
    assert pca.rank == rank and abs(pca.last_change - 300) <= 5
    drifting = troubled.low_rank(500, torch.eye(40)[:3] - 0.2, 10, generator, 0.9).to(sim)
    assert int(sr.estimate_rank(drifting, center=True, autocorrelated=True)) == 3


def test_an_anomaly_detector(sim):
    rows = ROWS[:, :20].masked_fill(torch.rand(1280, 20) < 0.05, torch.nan)
    there, here = (
        sr.AnomalyDetector(20, lags=1)
        .to(device)
        .fit(rows[:1000].to(device))(rows[1000:].to(device))
        for device in (sim, "cpu")
    )
    assert there.alarm.device == there.contributions.device == sim
    torch.testing.assert_close(there.score.cpu(), here.score)


@counts_waits
def test_a_detector_learns_a_batch_with_a_few_waits(sim):
    rows = torch.randn(5000, 20).masked_fill_(torch.rand(5000, 20) < 0.02, torch.nan).to(sim)
    detector = sr.AnomalyDetector(20, lags=1, half_life=500, device=sim).fit(rows[:900])
    assert counted(detector, rows[900:])[1] < 15


QUESTIONS = {
    "many": (lambda X: X.view(40, 32, 200)[..., :16], {}),
    "half": (torch.Tensor.half, {"center": True}),
    "integers": (torch.Tensor.long, {"center": True, "rule": "signal"}),
    "zeros": (lambda X: X[:, :9] @ X[:9], {"rule": "numerical"}),
    "covariance": (lambda X: X.T @ X, {"variance": 0.9}),
    "indefinite": (lambda X: X[:200] + X[:200].T, {"rtol": 0.1}),
    "gram": (lambda X: sr.gram(X, center=True), {"method": "block"}),
    "operator": (lambda X: sr.Operator(lambda V: X.T @ (X @ V), 200, device=X.device), {}),
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_each_kind_of_matrix(sim, name):
    make, options = QUESTIONS[name]
    there, here = (sr.estimate_rank(make(X), **options) for X in (ROWS.to(sim), ROWS))
    assert there.rank.tolist() == here.rank.tolist() and there.ranks.keys() == here.ranks.keys()
    shown = (there.threshold, there.count, *there.interval, there.density.count(low=0.0))
    assert all(each.device == sim for each in shown)


@pytest.mark.parametrize("method", ["auto", "exact", "block", "lanczos", "kpm"])
@pytest.mark.parametrize("extras", [{}, {"scale": True}, {"allow_nan": True}], ids=str)
def test_ranks(sim, method, extras):
    options = {"center": True, "method": method, **extras}
    estimate = sr.estimate_rank(ROWS.to(sim), **options)
    # A real device draws other random numbers.
    slack = 2 if REAL and method in ("lanczos", "kpm") else 0
    assert abs(int(estimate) - int(sr.estimate_rank(ROWS, **options))) <= slack
    assert estimate.rank.device == sim and f"Rank {int(estimate)} " in repr(estimate)


@pytest.mark.parametrize(
    ("method", "options"),
    [(method, {"energy": 0.5}) for method in ("auto", "block", "lanczos")]
    + [("kpm", {"rule": "slope"}), ("lanczos", {"rule": "weights"})],
    ids=str,
)
def test_other_thresholds(sim, method, options):
    ranks = [int(sr.estimate_rank(X, method=method, **options)) for X in (ROWS.to(sim), ROWS)]
    assert abs(ranks[0] - ranks[1]) <= 2 * bool(REAL)


@pytest.mark.parametrize(("rows", "columns"), [(1000, 512), (5000, 40)])
def test_the_quick_ways_to_a_rank(sim, rows, columns):
    assert int(sr.estimate_rank(planted.spiked(columns, rows, 7).float().to(sim))) == 7


def test_densities_and_the_svd(sim):
    covariance = ROWS.T.cov()
    for method in ("lanczos", "kpm"):
        moved, own = (
            sr.spectral_density(A, method=method) for A in (covariance.to(sim), covariance)
        )
        slack = {"rtol": 0.1, "atol": 8} if REAL else {}
        torch.testing.assert_close(moved.trace(torch.log).cpu(), own.trace(torch.log), **slack)
        torch.testing.assert_close(moved.count(high=1.0).cpu(), own.count(high=1.0), **slack)
    values = sr.randomized_svd(ROWS.to(sim), center=True)[1]
    expected = torch.linalg.svdvals(ROWS - ROWS.mean(0))[:5]
    torch.testing.assert_close(values.cpu(), expected, rtol=1e-4, atol=0)


def test_faces(sim):
    people, labels = torch.rand(5, 1, 16, 12), torch.arange(5).repeat(6)
    images = people[labels] + 0.05 * torch.randn(30, 1, 16, 12)
    fitted_there = sr.Eigenfaces().fit(images.to(sim), labels)
    for model in (fitted_there, sr.Eigenfaces().fit(images, labels).to(sim)):
        assert model.predict(people.to(sim)).tolist() == [0, 1, 2, 3, 4]
        assert model.rank == 4 and model.reconstruct(people).device == sim


def test_video(sim):
    frames = (torch.rand(3, 48, 64) / 2).repeat(24, 1, 1, 1) + 0.01 * torch.rand(24, 3, 48, 64)
    frames[-1, :, 10:30, 20:40] = 1
    masks = sr.BackgroundSubtractor()(frames.to(sim))
    assert masks.device == sim and masks[-1, 20, 30]
    assert (masks.cpu() != sr.BackgroundSubtractor()(frames)).sum() <= 20 * bool(REAL)
    faint, clock = (0.5 + frames / 100).to(sim), torch.arange(64).expand(48, 64) < 25
    masks = sr.BackgroundSubtractor(ignore=clock).fit(faint)(faint)
    assert masks[-1, 20, 30] and not masks[-1, 20, 22]


def test_a_monitor_waits_only_when_it_is_read(sim):
    model = nn.Sequential(nn.Conv2d(1, 24, 2), nn.Flatten(2), nn.Linear(81, 8)).to(sim)
    images = torch.randn(16, 1, 10, 10).to(sim)
    with sr.RankMonitor(model) as monitor:
        assert waits_of(model, images) + waits_of(model, images) == [] or LIKE_MPS
    assert monitor.metrics()["rank/0"] == 4


@pytest.mark.parametrize("width", [64, 1100])
def test_a_monitor_takes_the_rows_of_replicas_on_two_devices(sim, width):
    model, x = nn.Linear(8, width), torch.randn(32, 8)
    replica = {name: value.detach().to(sim) for name, value in model.named_parameters()}
    with sr.RankMonitor(model) as monitor:
        for _ in range(3):
            torch.func.functional_call(model, replica, x.to(sim)), model(x)
    assert monitor.trackers[""].samples_seen == 6 * 32 and monitor.ranks() == {"": 8}


def test_low_rank_layers(sim):
    dense = nn.Sequential(nn.Conv2d(1, 24, 2), nn.Flatten(), nn.Linear(216, 64))
    images = torch.randn(400, 1, 4, 4)
    smaller = sr.compress(copy.deepcopy(dense).to(sim), images.to(sim))
    assert isinstance(smaller[2], sr.LowRankLinear)
    assert (smaller(images.to(sim)).cpu() - dense(images)).norm() < 0.06 * dense(images).norm()
    tuned = sr.compress(copy.deepcopy(dense).to(sim), images.to(sim), size=0.5, recover=2)
    assert (tuned(images.to(sim)).cpu() - dense(images)).norm() < 0.5 * dense(images).norm()
    layer = sr.LowRankLinear.from_dense(dense[2].to(sim), 64)
    torch.testing.assert_close(layer.to_dense().weight.cpu(), dense[2].weight.cpu())


class Attending(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.attention = (
            nn.Linear(32, 32),
            nn.MultiheadAttention(32, 2, batch_first=True),
        )

    def forward(self, x, attention_mask):
        return self.attention(*[self.first(x)] * 3, key_padding_mask=attention_mask == 0)[0]


def test_compressing_with_masks_on_the_host_and_under_a_default_device(sim):
    batches = [{"x": x, "attention_mask": torch.ones(8, 6)} for x in torch.randn(4, 8, 6, 32)]
    model = Attending().to(sim)
    with torch.device(sim):
        assert sr.compress(model, batches, size=0.7, recover=2).first.rank == 11


def test_a_language_model(sim):
    batches = [{name: ids.to(sim) for name, ids in each.items()} for each in batches_for("bert", 4)]
    model = tiny("bert").to(sim)
    smaller = sr.compress(model, batches, size=0.7, progress=False)
    assert smaller.num_parameters() < 0.75 * model.num_parameters()
    tuned = hf.add_lora(model, batches, peft.LoraConfig(r=4))
    assert tuned(**batches[0]).last_hidden_state.device == sim


def test_the_scheduler(sim):
    layer, target = sr.LowRankLinear(32, 32, 1).to(sim), torch.eye(32)[:4].T @ torch.eye(32)[:4]
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.02, foreach=False)
    scheduler = sr.RankScheduler(layer, optimizer, every=20)
    for x in torch.randn(61, 64, 32):
        optimizer.zero_grad()
        (layer(x.to(sim)) - (x @ target).to(sim)).square().mean().backward()
        optimizer.step()
        scheduler.step()
    assert layer.rank == 4


def ill_scaled(name):
    generator = torch.Generator().manual_seed(0)
    sources, mixing, noise = (
        torch.randn(shape, generator=generator) for shape in ((750, 7), (7, 300), (750, 300))
    )
    sources[:, 0] *= 300 if name == "one strong factor" else 1
    X = sources @ mixing + 0.3 * noise
    X[:, :100] *= name != "empty columns"
    factor = {"mixed units": torch.logspace(-2, 3, 300), "tiny": 1e-15, "huge": 1e12}.get(name, 1)
    return X * factor + 1e4 * (name == "offset")


@cache
def real_tables():
    return dict(datasets.complete_tables())


def real_table(name):
    if "SPECRANK_DATA" not in os.environ:
        pytest.skip("SPECRANK_DATA is not set")
    return real_tables()[name][:750]


def streamed(X, call="update", **options):
    pca = sr.StreamingPCA(X.shape[1], device=X.device, max_rank=48, **options)
    for batch in (*X[:-3].split(250), *X[-3:].split(1)):
        getattr(pca, call)(batch)
    pca.refresh()
    return pca.rank, pca.explained_variance, pca.reconstruct(X[:20]) - pca.mean


def monitored(X):
    with sr.RankMonitor(layer := nn.Identity(), layers=[""], max_rows=len(X)) as monitor:
        layer(X)
    return monitor.ranks()[""], monitor.trackers[""].running_var


def ranked(X, **options):
    estimate = sr.estimate_rank(X, center=True, **options)
    return int(estimate), estimate.threshold


def alarms(X):
    detector = sr.AnomalyDetector(8, device=X.device).fit(X[:-20, -8:])
    return 0, detector(X[-20:, -8:]).score


def faces(X):
    model = sr.Eigenfaces(max_rank=16).fit((X[:100] / X.abs().max())[:, None, None])
    return model.rank, model.mean


ENTRY_POINTS = {
    "estimate_rank": ranked,
    "signal": partial(ranked, rule="signal", scale=True),
    "block": partial(ranked, method="block"),
    "lanczos": partial(ranked, method="lanczos", degree=20),
    "randomized_svd": lambda X: (0, sr.randomized_svd(X, 3, center=True)[1]),
    "spectral_density": lambda X: (
        0,
        sr.spectral_density(sr.gram(X / X.std()), degree=20).bounds[1],
    ),
    "full": partial(streamed, covariance="full"),
    "sketch": partial(streamed, call="forward", covariance="sketch", half_life=700),
    "skipping": partial(streamed, call="forward", skip_invalid=True, scale=True),
    "manual": partial(streamed, call="forward", every="manual"),
    "missing": lambda X: streamed(X.where(X[7] != X, torch.nan)[:, ::3], allow_nan=True),
    "robust": partial(streamed, robust=True),
    "RankMonitor": monitored,
    "AnomalyDetector": alarms,
    "Eigenfaces": faces,
}
# Beside MPS a stream's arithmetic is the host's own, so one table shows that the rows get there.
ON_THE_HOST = ("full", "sketch", "skipping", "manual", "missing", "robust", "AnomalyDetector")
ILL_SCALED = ["one strong factor", "mixed units", "offset", "tiny", "huge", "empty columns"]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("table", [*ILL_SCALED, "mnist", "samson", "breast_cancer", "mote_light"])
def test_every_entry_point_gives_the_answers_of_the_cpu(sim, table):
    X = ill_scaled(table) if table in ILL_SCALED else real_table(table)
    for name, call in ENTRY_POINTS.items():
        if LIKE_MPS and name in ON_THE_HOST and table != "breast_cancer":
            continue
        (rank, *results), (expected_rank, *expected) = call(X.to(sim)), call(X)
        # A real device draws other random numbers.
        is_random = bool(REAL) and name in ("lanczos", "sketch", "spectral_density", "missing")
        assert abs(rank - expected_rank) <= is_random * (1 + expected_rank // 10), name
        for found, wanted in zip(results, expected, strict=True) if not is_random else ():
            error = (found.cpu().double() - wanted).norm()
            assert error <= (0.02 if REAL else 1e-3) * wanted.double().norm(), name


@pytest.mark.parametrize("method", ["kpm", "lanczos"])
@counts_waits
def test_sampling_waits_no_more_for_more_steps_or_members(sim, method):
    X = planted.spiked(40, 12 * 100, 3, 3).float().view(12, 100, 40).clone()
    X[..., 0] = 0
    for call, A in ((sr.estimate_rank, X), (sr.spectral_density, X.mT @ X)):
        few, long, many = (
            counted(partial(call, method=method, degree=degree, probes=4), A[:members].to(sim))
            for members, degree in ((2, 10), (2, 20), (12, 10))
        )
        assert max(long[1], many[1]) <= few[1] + 2 and many[0] < 1.5 * few[0]  # KPM may widen once


@counts_waits
def test_tiles_suit_the_device(sim):
    X = planted.spiked(300, 24_000, 3).float().to(sim)
    few, many = (counted(sr.estimate_rank, rows) for rows in (X[:3000], X))
    assert many[0] < few[0] + 5 and many[1] == few[1]
