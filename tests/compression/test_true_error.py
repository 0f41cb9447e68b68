"""The tolerance and the report, against errors that the tests measure themselves."""

from dataclasses import dataclass

import pytest
import torch
from torch import nn

import torch_specrank as sr
from tests.helpers import relative_error
from tests.tiny_models import batches_for, tiny


def fading(rows, width=48):
    return torch.randn(rows, width) * 0.85 ** torch.arange(width)


@pytest.mark.parametrize("split", [1, 3, 100, None])
def test_any_batch_size_or_none(split):
    model, x = nn.Sequential(nn.Linear(48, 48), nn.Linear(48, 48)), fading(400)
    model[1].bias.data += 5 * torch.randn(48)
    smaller, report = sr.compress(model, x.split(split) if split else list(x), report=True)
    assert 0.03 < report.error <= 0.05
    assert relative_error(smaller, model, x) == pytest.approx(report.error, rel=0.15)


def test_batches_that_repeat_their_classes_in_order():
    model, x = nn.Linear(48, 48), (fading(10) + 0.3 * fading(400).view(40, 10, 48))
    smaller, report = sr.compress(model, list(x), size=0.4, report=True)
    assert relative_error(smaller, model, x.flatten(0, 1)) == pytest.approx(report.error, rel=0.2)


@dataclass
class Pair:
    large: torch.Tensor
    small: torch.Tensor


class TwoHeads(nn.Module):
    def __init__(self):
        super().__init__()
        self.large, self.small = nn.Linear(48, 200), nn.Linear(48, 48)

    def forward(self, x):
        return Pair(1000 * self.large(x), self.small(x.flip(1)) / 1000)


def test_each_output_by_itself():
    model, x = TwoHeads(), fading(1000)
    smaller, report = sr.compress(model, x, tolerance=0.1, report=True)
    for name, inputs in (("large", x), ("small", x.flip(1))):
        error = relative_error(getattr(smaller, name), getattr(model, name), inputs)
        assert 0.06 < error <= 0.1 and report.errors[name] == pytest.approx(error, rel=0.1)
        assert report.layers[name].error == pytest.approx(error, rel=0.1)


@pytest.mark.parametrize("kind", ["bert", "gpt2"])
def test_padding_changes_nothing(kind):
    model = tiny(kind)
    short, long = (
        sr.compress(model, batches_for(kind, padding=padding), size=0.5, report=True)[1]
        for padding in (0, 20)
    )
    assert long.error == pytest.approx(short.error, rel=0.01)
    assert [layer.rank for layer in long.layers.values()] == [
        layer.rank for layer in short.layers.values()
    ]


@pytest.mark.parametrize("batch_first", [True, False])
def test_torchs_own_padding_mask(batch_first):
    model = nn.TransformerEncoderLayer(48, 2, 96, batch_first=batch_first).eval()
    x, padding = fading(64 * 10).view(8, 8, 10, 48), (torch.arange(10) >= 6).expand(8, 10)

    def error(filler):
        filled = [part.masked_fill(padding[..., None], filler) for part in x]
        sources = filled if batch_first else [part.transpose(0, 1) for part in filled]
        batches = [{"src": source, "src_key_padding_mask": padding} for source in sources]
        return sr.compress(model, batches, size=0.3, report=True)[1].error

    assert error(0.0) == pytest.approx(error(9.0), rel=0.01)


class Zoo(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm, self.attention = nn.LSTM(32, 32), nn.MultiheadAttention(32, 2)
        self.grouped, self.back = nn.Conv1d(32, 32, 3, groups=2), nn.ConvTranspose1d(32, 32, 3)
        self.normed = nn.utils.parametrizations.weight_norm(nn.Linear(32, 32))
        self.thin, self.hooked = sr.LowRankLinear(32, 32, 30), nn.Linear(32, 32)
        self.hooked.register_forward_hook(lambda *_: None)
        self.needed, self.skipped, self.scarce = (nn.Linear(32, 32) for _ in range(3))

    def forward(self, x):
        y = self.attention(x, x, self.lstm(x)[0])[0] + self.skipped(x)
        y = self.back(self.grouped(self.hooked(self.thin(self.normed(y))).mT))
        return y, self.needed(x), self.scarce(x[0, :2])


def test_every_matrix_has_its_true_reason():
    model = Zoo()
    chosen = [name for name, _ in model.named_children() if name != "skipped"]
    report = sr.compress(model, torch.randn(8, 10, 10, 32).unbind(), layers=chosen, report=True)[1]
    reasons = {
        "lstm": "LSTM has no",
        "attention": "MultiheadAttention has no",
        "attention.out_proj": "read directly",
        "grouped": "grouped",
        "back": "ConvTranspose1d has no",
        "normed": "parametrized",
        "thin": "low-rank already",
        "hooked": "hooks",
        "needed": "tolerance needs it whole",
        "skipped": "not among",
        "scarce": "12 rows",
    }
    assert list(report.layers) == list(reasons)
    assert all(words in report.layers[name].reason for name, words in reasons.items())
    assert (
        sum(layer.parameters_before for layer in report.layers.values()) == report.parameters_before
    )


def test_a_model_without_gradients():
    model, x = nn.Sequential(nn.Linear(48, 64), nn.Linear(64, 48)), fading(400)
    forward = torch.no_grad()(lambda model, batch: model(batch))
    smaller = sr.compress(model, x, forward=forward)
    assert smaller[0].rank < 25 and relative_error(smaller, model, x) <= 0.05
    with pytest.raises(ValueError, match="needs gradients"):
        sr.compress(model, x, forward=forward, recover=2)


def test_one_sample_proves_nothing():
    report = sr.compress(nn.Linear(48, 48), fading(1), report=True)[1]
    assert report.layers[""].rank is None and "too few" in report.layers[""].reason


def test_a_compiled_model():
    model, x = nn.Sequential(nn.Linear(48, 48)), fading(400)
    compiled = torch.compile(model, backend="eager")
    compiled(x[:64])
    smaller, report = sr.compress(compiled, x, report=True)
    assert 0.03 < relative_error(smaller, model, x) <= report.error <= 0.05


def test_a_model_that_autograd_refuses():
    model, x = nn.Sequential(nn.Linear(48, 64), nn.Linear(64, 48)), fading(400)
    with pytest.warns(UserWarning, match="outputs alone"):
        smaller = sr.compress(model, x, forward=lambda m, batch: torch.tensor(m(batch).numpy()))
    assert smaller[0].rank < 25 and relative_error(smaller, model, x) <= 0.05
