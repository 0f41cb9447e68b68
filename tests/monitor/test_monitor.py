import copy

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
