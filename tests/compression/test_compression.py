import copy

import pytest
import torch
import torch.nn.functional as F
import torchvision
from torch import nn

import torch_specrank as sr
from benchmarks import datasets
from benchmarks.layers import accuracy, size
from tests.helpers import relative_error


@pytest.mark.parametrize("bias", [True, False])
def test_the_tolerance_holds_on_new_data_and_sets_the_size(bias, device):
    model = nn.Sequential(nn.Linear(80, 200, bias), nn.ReLU(True), nn.Linear(200, 60, bias)).to(
        device
    )
    x = (torch.randn(3000, 80) * 0.8 ** torch.arange(80) + 0.5).to(device)
    state, sizes = copy.deepcopy(model.state_dict()), [size(model)]
    for tolerance in (0.02, 0.1, 0.3):
        batches = ((part, None) for part in x[:2000].split(100))
        smaller = sr.compress(model, batches, tolerance=tolerance)
        assert 0.5 * tolerance < relative_error(smaller, model, x[2000:]) < 1.1 * tolerance
        assert size(smaller) < sizes[-1] and smaller.training
        sizes.append(size(smaller))
    torch.testing.assert_close(model.state_dict(), state, atol=0, rtol=0)


class Awkward(nn.Module):
    def __init__(self):
        super().__init__()
        self.plain, self.read, self.unused, self.constant, self.first, self.second = (
            nn.Linear(64, 64) for _ in range(6)
        )
        self.second.weight, self.narrow = self.first.weight, nn.Linear(64, 1)
        nn.init.zeros_(self.constant.weight)

    def forward(self, x):
        x = self.plain(x.to(self.plain.weight.dtype)) + self.constant(x)
        x = F.linear(self.read(x), self.read.weight.T)
        return {"value": self.narrow(self.second(self.first(x)))}


def test_what_is_left_alone_and_reloading():
    model, x = Awkward(), torch.randn(400, 3) @ torch.randn(3, 64)
    smaller, report = sr.compress(model, [{"x": part} for part in x.split(50)], report=True)
    reasons = {name: layer.reason for name, layer in report.layers.items()}
    assert reasons["first"] == reasons["second"] == "tied weights"
    assert "read directly" in reasons["read"] and "never reach" in reasons["unused"]
    assert "saves nothing" in reasons["narrow"] and smaller.first.weight is smaller.second.weight
    assert (smaller.plain.rank, smaller.constant.rank) == (1, 0)  # all that one output needs
    assert report.parameters_after == size(smaller) and "tied weights" in str(report)
    loaded = sr.load_resized(Awkward(), smaller.state_dict())
    assert torch.equal(loaded(x)["value"], smaller(x)["value"])


def test_a_bare_layer_and_bad_arguments():
    layer, x = nn.Linear(50, 50), torch.randn(200, 2) @ torch.randn(2, 50)
    assert sr.compress(layer, [x]).rank == 2
    with pytest.raises(ValueError, match="no batches"):
        sr.compress(layer, [])
    with pytest.raises(ValueError, match="NaN"):
        sr.compress(layer, [x * torch.nan])


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested")
def test_a_transformer_encoder():
    def build():
        layer = nn.TransformerEncoderLayer(48, 4, 128, batch_first=True)
        return nn.TransformerEncoder(layer, 2).eval()

    model, x = build(), torch.randn(64, 12, 3) @ torch.randn(3, 48)
    smaller = sr.compress(model, x.split(8))
    assert size(smaller) < 0.7 * size(model) and relative_error(smaller, model, x) <= 0.055
    padding = torch.arange(12).expand(64, -1) >= 10
    with torch.no_grad():
        loaded = sr.load_resized(build(), smaller.state_dict())
        padded = loaded(x, src_key_padding_mask=padding)[:, :10]
        torch.testing.assert_close(padded, smaller(x[:, :10]), atol=1e-4, rtol=0)


def test_resnet_18():
    model = torchvision.models.resnet18(num_classes=10).eval()
    x = F.interpolate(torch.randn(32, 3, 2, 2), 32, mode="bilinear")
    smaller = sr.compress(model, x.split(16), tolerance=0.2)
    assert size(smaller) < size(model) and relative_error(smaller, model, x) <= 0.2


def test_the_mnist_classifier(data):
    (images, labels), model = datasets.mnist(), datasets.MnistClassifier()
    smaller = sr.compress(model, images[:2000].split(200))
    before, after = (accuracy(m, images[2000:], labels[2000:]) for m in (model, smaller))
    assert 5 * size(smaller) <= size(model) and before - after <= 0.3
