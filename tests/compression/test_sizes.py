"""Compressing to a size, recovering, and taking the result elsewhere."""

import copy
import pickle

import onnxruntime
import pytest
import torch
from torch import nn

import torch_specrank as sr
from benchmarks import datasets, pretrained
from benchmarks.layers import accuracy, size
from tests.helpers import relative_error
from torch_specrank.compression import recovery
from torch_specrank.compression.allocation import Allocation, Curve
from torch_specrank.layers import calibration


def network():
    return nn.Sequential(
        nn.Linear(40, 80), nn.GELU(), nn.Linear(80, 80), nn.GELU(), nn.Linear(80, 30)
    )


def test_one_layer_reaches_the_optimum(device):
    layer, x = (
        nn.Linear(40, 200).to(device),
        (torch.randn(4000, 40) * 0.9 ** torch.arange(40)).to(device),
    )
    smaller, y = sr.compress(layer, x, size=0.3), layer(x).detach()
    values = torch.linalg.svdvals(y - y.mean(0))
    least = float(values[smaller.rank :].norm() / values.norm())
    assert smaller.rank == 9 and least <= relative_error(smaller, layer, x) < 1.02 * least


@pytest.mark.parametrize("seed", range(6))
def test_the_budget_is_kept_and_used(seed):
    torch.manual_seed(seed)
    model, share = network(), float(torch.empty(()).uniform_(0.05, 1))
    assert (
        share - 0.03
        < size(sr.compress(model, torch.randn(200, 40), size=share)) / size(model)
        <= share
    )


def test_the_budget_goes_where_the_output_needs_it():
    class Sum(nn.Module):
        def __init__(self):
            super().__init__()
            self.loud, self.quiet = nn.Linear(40, 40), nn.Linear(40, 40)

        def forward(self, x):
            return self.loud(x) + self.quiet(x) / 100

    model, x = Sum(), torch.randn(800, 40)
    assert relative_error(sr.compress(model, x, size=0.6), model, x) < 0.011


def test_recovery_lowers_the_error_and_touches_only_the_chosen(device):
    model, x = network().to(device), 3 * torch.randn(3000, 40, device=device)
    model[2].requires_grad_(False)
    state, options = torch.get_rng_state(), {"size": 0.2, "layers": ["0", "2"]}
    with torch.inference_mode():
        plain, recovered = (
            sr.compress(model, x[:2000] + 0, recover=n, **options) for n in (0, 150)
        )
    assert relative_error(recovered, model, x[2000:]) < 0.99 * relative_error(
        plain, model, x[2000:]
    )
    assert size(recovered[:4]) <= 0.2 * size(model[:4]) and torch.equal(
        state, torch.get_rng_state()
    )
    assert (
        torch.equal(recovered[4].weight, model[4].weight)
        and recovered[4].weight is not model[4].weight
    )
    assert [p.requires_grad for p in recovered.parameters()] == [True] * 3 + [False] * 3 + [
        True
    ] * 2
    assert all(p.grad is None and not p.is_inference() for p in recovered.parameters())


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64])
def test_other_precisions(dtype):
    model, x = network(), torch.randn(400, 40)
    errors = [
        sr.compress(copy.deepcopy(model).to(kind), x.to(kind), size=0.5, recover=4, report=True)[
            1
        ].error
        for kind in (dtype, torch.float32)
    ]
    assert errors[0] == pytest.approx(errors[1], rel=0.1)


def test_recovery_slows_down_if_its_rate_does_harm(monkeypatch):
    monkeypatch.setattr(recovery, "_STEP", 2.0)  # as far off as the usual one is for GPT-2
    model, x = network(), torch.randn(3000, 40)
    plain, recovered = (
        sr.compress(model, x[:2000], size=0.2, layers=["0", "2"], recover=n) for n in (0, 200)
    )
    before, after = (relative_error(each, model, x[2000:]) for each in (plain, recovered))
    assert after < 0.99 * before


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"size": 0}, "share"),
        ({"size": 50}, "share"),
        ({"size": 0.001}, "out of reach"),
        ({"size": 0.5, "tolerance": 0.1}, "give one"),
        ({"recover": -1}, "recover"),
        ({"layers": ["nowhere"]}, "no module"),
        ({"layers": ["1"]}, "no weight matrix"),
        ({"layers": []}, "empty"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises(ValueError, match=words):
        sr.compress(network(), torch.randn(40, 40), **options)


def test_long_runs_show_progress(monkeypatch, capsys):
    monkeypatch.setattr(calibration, "_QUIET_SECONDS", 0)
    for progress in (True, False):
        sr.compress(network(), torch.randn(40, 40), size=0.5, recover=2, progress=progress)
        assert ("Recovering" in capsys.readouterr().err) == progress


KINDS = {
    "linear": (lambda: nn.Linear(20, 30), (20,)),
    "conv1d": (lambda: nn.Conv1d(6, 24, 3, padding="same", padding_mode="circular"), (6, 9)),
    "conv2d": (lambda: nn.Conv2d(4, 24, 3, stride=2, bias=False), (4, 7, 7)),
    "conv3d": (lambda: nn.Conv3d(3, 24, 2), (3, 3, 3, 3)),
    "embedding": (lambda: nn.Embedding(50, 24, padding_idx=0), (5,)),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rank", [0, 3])
def test_each_kind_finds_a_planted_rank_and_travels(kind, rank):
    build, shape = KINDS[kind]
    model = nn.Sequential(build())
    weight = model[0].weight.data
    weight.copy_(
        (torch.randn(len(weight), rank) @ torch.randn(rank, weight[0].numel())).view_as(weight)
    )
    x = torch.randint(50, (200, *shape)) if kind == "embedding" else torch.randn(200, *shape)
    smaller = sr.compress(model, x, tolerance=0.01)
    plain = sr.to_sequential(smaller)
    assert smaller[0].rank == rank and b"specrank" not in pickle.dumps(plain)
    reloaded = [
        sr.load_resized(nn.Sequential(build()), form.state_dict()) for form in (smaller, plain)
    ]
    for form in (smaller, plain, *reloaded):
        torch.testing.assert_close(form(x), model(x), atol=2e-3, rtol=0)


def test_a_state_that_does_not_fit_changes_nothing():
    state, model = sr.compress(network(), torch.randn(200, 40), size=0.3).state_dict(), network()
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(RuntimeError, match="Unexpected"):
        sr.load_resized(model, {**state, "stray": torch.zeros(1)})
    torch.testing.assert_close(model.state_dict(), before, atol=0, rtol=0)


@pytest.mark.filterwarnings("ignore")
def test_onnx_and_quantisation_take_the_plain_form(tmp_path):
    model = nn.Sequential(nn.Conv2d(3, 20, 3), nn.Flatten(), nn.Linear(80, 40)).eval()
    x = torch.randn(200, 3, 4, 4)
    smaller = sr.compress(model, x, size=0.3)
    plain = sr.to_sequential(smaller)
    torch.onnx.export(plain, (x,), tmp_path / "model.onnx", input_names=["x"], verbose=False)
    (found,) = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(None, {"x": x.numpy()})
    torch.testing.assert_close(torch.from_numpy(found), smaller(x))
    int8 = torch.ao.quantization.quantize_dynamic(plain, {nn.Linear})
    assert size(int8[2]) == 0 and relative_error(int8, smaller, x) < 0.05


def test_a_tenth_of_the_mnist_classifier(data):
    (images, labels), model = datasets.mnist(), datasets.MnistClassifier()
    smaller = sr.compress(model, images[:1000], size=0.1)
    assert (
        10 * size(smaller) <= size(model)
        and accuracy(smaller, images[2000:], labels[2000:]) >= 98.8
    )


def test_resnet_20_beats_an_even_share(data):
    """Half of each layer, projected on its outputs' components, scores 40%."""
    images, labels = pretrained.cifar()
    smaller = sr.compress(pretrained.ResNet20(), images[:200], size=0.5).eval()
    assert accuracy(smaller, images[1000:1500], labels[1000:1500]) > 55


def test_wide_layers_get_ranks_that_multiply_fast():
    curves = {
        str(scale): Curve([scale * 0.95**rank for rank in range(192)], 768, 384**2)
        for scale in (1, 3, 10, 30)
    }
    allocation = Allocation(curves, aligned=True)
    assert all(rank % 16 == 0 for rank in allocation.ranks(320 * 768).values())
    assert sum(allocation.ranks(325 * 768).values()) == 325
