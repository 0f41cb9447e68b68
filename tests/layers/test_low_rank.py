from pathlib import Path

import pytest
import torch
from torch import nn

import torch_specrank as sr


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"stride": 2, "padding": (1, 2), "bias": False},
        {"padding": "same", "dilation": 2, "padding_mode": "reflect"},
    ],
)
@pytest.mark.parametrize("rank", [0, 3])
def test_a_convolution_equals_its_dense_form(options, rank, device):
    layer = sr.LowRankConv2d(4, 12, (3, 2), rank, **options, device=device)
    x, dense = torch.randn(2, 4, 9, 9, device=device), layer.to_dense()
    torch.testing.assert_close(layer(x), dense(x), atol=1e-3, rtol=0)
    again = sr.LowRankConv2d.from_dense(dense, rank)
    torch.testing.assert_close(again(x[0]), dense(x[0]), atol=1e-3, rtol=0)


def test_from_dense_is_the_best_approximation_and_draws_no_random_number():
    dense, state = nn.Linear(40, 30).double(), torch.get_rng_state()
    error = (sr.LowRankLinear.from_dense(dense, 5).to_dense().weight - dense.weight).norm()
    torch.testing.assert_close(error, torch.linalg.svdvals(dense.weight)[5:].norm())
    assert sr.LowRankLinear.from_dense(dense).rank == 30
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("rank", [0, 2, 9])
def test_loading_resizes(rank):
    saved, layer, x = (
        sr.LowRankLinear(12, 10, rank),
        sr.LowRankLinear(12, 10, 4),
        torch.randn(3, 12),
    )
    layer(x).sum().backward()
    layer.load_state_dict(saved.state_dict())
    assert layer.rank == rank and torch.equal(layer(x), saved(x))
    layer(x).sum().backward()
    with pytest.raises(RuntimeError, match="size mismatch"):
        layer.load_state_dict(sr.LowRankLinear(11, 10, 3).state_dict())


def test_format_1_still_loads():
    saved = torch.load(Path(__file__).parents[1] / "saved/low_rank_1.pt", weights_only=True)
    model = nn.Sequential(nn.Conv2d(2, 6, 3), nn.Flatten(), nn.Linear(24, 5))
    torch.testing.assert_close(
        sr.load_resized(model, saved["state"])(saved["input"]), saved["output"]
    )
    scheduler = sr.RankScheduler(model, torch.optim.Adam(model.parameters()))
    scheduler.load_state_dict(saved["scheduler"])
    assert scheduler.state_dict()["steps"] == 2


def test_bad_arguments():
    with pytest.raises(ValueError, match="at most 4"):
        sr.LowRankLinear(4, 9, 5)
    with pytest.raises(ValueError, match="grouped"):
        sr.LowRankConv2d.from_dense(nn.Conv2d(4, 4, 3, groups=2), 1)


@pytest.mark.parametrize("outputs", [32, 96])
def test_from_dense_knows_gpt2s_transposed_layer(outputs):
    from transformers.pytorch_utils import Conv1D

    dense, x = Conv1D(outputs, 32), torch.randn(5, 32)
    torch.testing.assert_close(sr.LowRankLinear.from_dense(dense, 32)(x), dense(x))


@pytest.mark.parametrize(
    ("kind", "dense"),
    [
        (sr.LowRankLinear, nn.Embedding(8, 8)),
        (sr.LowRankLinear, nn.Conv2d(4, 4, 1)),
        (sr.LowRankConv2d, nn.ConvTranspose2d(4, 4, 3)),
        (sr.LowRankConv2d, nn.Linear(4, 4)),
    ],
)
def test_from_dense_refuses_another_kind(kind, dense):
    with pytest.raises(TypeError, match="from_dense takes"):
        kind.from_dense(dense, 2)
