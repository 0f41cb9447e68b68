import copy

import pytest
import torch
import torch.nn.functional as F

import torch_specrank as sr
from benchmarks.layers import OPTIMIZERS, learn_map


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_both_starts_end_at_the_rank_of_the_map(name):
    _, fixed = learn_map(10, OPTIMIZERS[name], scheduled=False, steps=500)
    for start in (2, 64):
        rank, loss = learn_map(start, OPTIMIZERS[name], steps=500)
        assert abs(rank - 10) <= 1 and loss <= 1.1 * fixed


def train(layer, optimizer, scheduler, batches):
    for x, y in batches:
        optimizer.zero_grad()
        loss = F.mse_loss(layer(x), y)
        loss.backward()
        optimizer.step()
        before, rank = layer(x).detach(), layer.rank
        assert scheduler.step() == (layer.rank != rank)
        if layer.rank > rank:
            torch.testing.assert_close(layer(x), before, atol=1e-4, rtol=1e-4)
        for parameter in (layer.up, layer.down):
            if rank:
                assert optimizer.state[parameter]["exp_avg"].shape == parameter.shape


@pytest.mark.parametrize("start", [0, 16])
def test_a_convolution_grows_without_a_jump_and_shrinks(start, device):
    teacher = sr.LowRankConv2d(6, 24, 3, 4, padding=1, device=device).requires_grad_(False)
    layer = sr.LowRankConv2d(6, 24, 3, start, padding=1, device=device)
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.01)
    inputs = torch.randn(400, 4, 6, 6, 6, device=device)
    batches = ((x, teacher(x) + 0.1 * torch.randn_like(teacher(x))) for x in inputs)
    train(layer, optimizer, sr.RankScheduler(layer, optimizer, every=25), batches)
    assert layer.rank == 4


def test_noise_in_a_finite_training_set_is_not_learnt():
    x = torch.randn(1024, 64)
    y = x @ torch.randn(64, 5) @ torch.randn(5, 64) / 16 + 0.5 * torch.randn(1024, 64)
    for start in (1, 30):
        layer = sr.LowRankLinear(64, 64, start)
        optimizer = torch.optim.Adam(layer.parameters(), lr=0.01)
        train(layer, optimizer, sr.RankScheduler(layer, optimizer), [(x, y)] * 500)
        assert layer.rank == 5


def test_resuming_and_limits():
    def build():
        layer = sr.LowRankLinear(32, 32, 1)
        optimizer = torch.optim.AdamW(layer.parameters(), lr=0.02)
        return layer, optimizer, sr.RankScheduler(layer, optimizer, every=20, max_rank=6)

    target = torch.randn(32, 8) @ torch.randn(8, 32) / 8
    batches, first, second = [(x, x @ target) for x in torch.randn(200, 64, 32)], build(), build()
    train(*first, batches[:40])
    for saved, fresh in zip(first, second, strict=True):
        fresh.load_state_dict(copy.deepcopy(saved.state_dict()))
    for run in (first, second):
        train(*run, batches[40:])
    assert first[0].rank == 6 and torch.equal(first[0].weight, second[0].weight)
    dense = torch.nn.Linear(3, 3)
    with pytest.raises(ValueError, match="no LowRankLinear"):
        sr.RankScheduler(dense, torch.optim.SGD(dense.parameters()))
