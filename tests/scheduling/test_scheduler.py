import copy
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.optim.swa_utils import AveragedModel

import torch_specrank as sr
from benchmarks import scheduling
from benchmarks.layers import OPTIMIZERS, learn_digits, learn_map, size


@pytest.mark.parametrize("name", ["AdamW", "SGD with momentum"])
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


def planted_run(make_optimizer=lambda p: torch.optim.Adam(p, 0.05), call=lambda m: m, **options):
    """Learn a map of rank 3, from ``start``."""
    torch.manual_seed(0)
    model = nn.Sequential(sr.LowRankLinear(64, 64, options.pop("start", 1)), nn.Identity())
    target, optimizer = torch.randn(64, 3) @ torch.randn(3, 64), make_optimizer(model.parameters())
    scheduler, run = sr.RankScheduler(model, optimizer, every=20, **options), call(model)
    for x in torch.randn(60, 32, 64):
        optimizer.zero_grad()
        (run(x) - x @ target - torch.randn(32, 64)).square().mean().backward()
        optimizer.step()
        scheduler.step()
    return model[0].rank


@pytest.mark.filterwarnings("error:RankScheduler")
def test_compiled_and_keyword_calls():
    def compiled(model):
        torch.compiler.reset()
        return torch.compile(model, backend="aot_eager", fullgraph=True)

    assert planted_run() == planted_run(call=compiled) == 3
    assert planted_run(call=lambda model: lambda x: model[0](x=x)) == 3


def test_a_layer_that_is_never_called_gets_one_warning():
    with pytest.warns(UserWarning, match="no evidence") as caught:
        assert planted_run(call=lambda model: lambda x: x @ model[0].weight.T) == 1
    assert len(caught) == 1 and caught[0].filename == __file__


@pytest.mark.parametrize(
    "name", ["RMSprop", "Adagrad", "Adamax", "NAdam", "RAdam", "ASGD", "Rprop"]
)
def test_other_optimizers_follow(name):
    assert planted_run(lambda parameters: getattr(torch.optim, name)(parameters, 0.03)) >= 3


class Renamed(torch.optim.RMSprop):
    """Its second moment has a name that we don't know."""

    def step(self):
        for old, new in (("variance", "square_avg"), ("square_avg", "variance")):
            for state in filter(None, self.state.values()):
                state[new] = state.pop(old)
            if new == "square_avg":
                super().step()


@pytest.mark.parametrize(
    "kind",
    [partial(torch.optim.RMSprop, centered=True), torch.optim.Adamax, Renamed],
    ids=["centred", "adamax", "renamed"],
)
def test_coupled_moments_take_no_oversized_step_after_a_shrink(kind):
    layer, target = sr.LowRankLinear(64, 64, 16), torch.randn(64, 3) @ torch.randn(3, 64) / 4
    optimizer, steps = kind(layer.parameters(), 0.01), []
    scheduler = sr.RankScheduler(layer, optimizer, every=25)
    for x in torch.randn(300, 64, 64):
        optimizer.zero_grad()
        (layer(x) - x @ target).square().mean().backward()
        before = layer.up.detach().clone()
        optimizer.step()
        steps.append((layer.up.detach() - before).abs().max())
        scheduler.step()
    assert layer.rank < 16 and torch.stack(steps).max() < 1.5 * steps[0]


class Anchored(torch.optim.SGD):
    def step(self):
        for parameter in self.param_groups[0]["params"]:
            self.state[parameter].setdefault("start", parameter.detach().clone())


FACTORED = [torch.optim.Adafactor] if hasattr(torch.optim, "Adafactor") else []


@pytest.mark.parametrize("kind", [*FACTORED, torch.optim.LBFGS, Anchored])
def test_a_state_that_cannot_follow_is_refused_at_once(kind):
    layer = sr.LowRankLinear(8, 8, 2)
    with pytest.raises(TypeError, match="can't follow a resize"):
        sr.RankScheduler(layer, kind(layer.parameters()))


def test_a_budget_from_below_and_above():
    assert planted_run(budget=2 * 128) == planted_run(budget=2 * 128, start=9) == 2
    with pytest.raises(ValueError, match="counts parameters"):
        planted_run(budget=8)


def test_weight_averaging_as_the_manual_has_it():
    layer, target = sr.LowRankLinear(32, 32, 1), torch.randn(32, 3) @ torch.randn(3, 32) / 8
    optimizer = torch.optim.Adam(layer.parameters(), 0.02)
    scheduler, average = sr.RankScheduler(layer, optimizer, every=20), AveragedModel(layer)
    for x in torch.randn(300, 64, 32):
        optimizer.zero_grad()
        F.mse_loss(layer(x), x @ target + 0.3 * torch.randn(64, 32)).backward()
        optimizer.step()
        if scheduler.step():
            average = AveragedModel(layer)
        average.update_parameters(layer)
    assert (
        average.module.rank == 3 and (average.module.weight.T - target).norm() < 0.1 * target.norm()
    )


def test_digits_grow_to_near_the_dense_network(data):
    (dense, best), (model, percent) = learn_digits(None), learn_digits(2)
    assert 4 * size(model) <= size(dense) and percent >= best - 2


def test_its_evidence_is_far_smaller_than_dense_training():
    scheduled = scheduling.peak_bytes(partial(sr.LowRankLinear, rank=32), scheduled=True)
    assert scheduled < 0.5 * scheduling.peak_bytes(nn.Linear)


@pytest.mark.parametrize(("noise", "name"), [(0.0, "SGD with momentum"), (1.5, "AdamW")])
def test_neither_rounding_nor_loud_noise_keeps_directions(noise, name):
    assert learn_map(64, OPTIMIZERS[name], steps=700, noise=noise)[0] == 10


@pytest.mark.parametrize(("size", "rank"), [(32, 4), (48, 12), (128, 8)])
def test_a_map_without_noise_takes_no_spare_directions(size, rank):
    left, right = torch.linalg.qr(torch.randn(2, size, rank)).Q
    layer, ranks = sr.LowRankLinear(size, size, 1), []
    optimizer = torch.optim.Adam(layer.parameters(), 0.01)
    scheduler = sr.RankScheduler(layer, optimizer, every=20)
    for x in torch.randn(300, 64, size):
        optimizer.zero_grad()
        (layer(x) - x @ left @ right.T).square().mean().backward()
        optimizer.step()
        scheduler.step()
        ranks.append(layer.rank)
    assert max(ranks) <= rank + 3 and ranks[-1] == rank


@pytest.mark.parametrize("live", [1, 5])
def test_directions_that_no_input_reaches_are_dropped(live):
    layer = sr.LowRankLinear(40, 40, 40)
    layer.set_factors(torch.eye(40), torch.eye(40))
    optimizer = torch.optim.SGD(layer.parameters(), 0.0)
    scheduler = sr.RankScheduler(layer, optimizer, every=10)
    for x in torch.randn(40, 32, 40) * (torch.arange(40) < live):
        optimizer.zero_grad()
        (layer(x) - x - 0.1 * torch.randn(32, 40)).square().mean().backward()
        optimizer.step()
        scheduler.step()
    assert layer.rank == live and layer.weight.isfinite().all()


class Heads(nn.ModuleList):
    def forward(self, x):
        return torch.stack([head(x) for head in self])


@pytest.mark.parametrize("start", [4, 12])
def test_a_budget_goes_to_the_layer_that_the_loss_depends_on(start):
    """Both learn a map of rank 7, so their outputs are alike, but one hardly counts."""
    model = Heads(sr.LowRankLinear(48, 48, start) for _ in range(2))
    target = torch.linalg.qr(torch.randn(48, 7)).Q
    optimizer, weights = torch.optim.Adam(model.parameters(), 0.02), torch.tensor([1, 0.01])
    scheduler = sr.RankScheduler(model, optimizer, every=20, budget=8 * 96)
    for x in torch.randn(300, 64, 48):
        optimizer.zero_grad()
        errors = model(x) - x @ target @ target.T - 0.1 * torch.randn(2, 64, 48)
        (errors.square().mean((1, 2)) @ weights).backward()
        optimizer.step()
        scheduler.step()
    assert scheduler.ranks() == {"0": 7, "1": 1}


def test_a_cut_drops_the_direction_that_the_loss_needs_least():
    """That is the one with the most variance here."""
    layer = sr.LowRankLinear(8, 8, 2, bias=False)
    layer.set_factors(torch.eye(8, 2) * torch.tensor([3.0, 1.0]), torch.eye(2, 8))
    optimizer, weights = torch.optim.SGD(layer.parameters(), 0.0), torch.eye(8)[1] + 0.01
    scheduler = sr.RankScheduler(layer, optimizer, every=8, budget=16)
    for x in torch.randn(8, 256, 8):
        (layer(x) * weights * torch.randn(256, 8)).sum().backward()
        scheduler.step()
    torch.testing.assert_close(layer.weight, torch.eye(8)[1].diag(), atol=0.1, rtol=0)


def test_an_overflowed_step_leaves_no_trace():
    def overflowing(model):
        def call(x):
            model(x).mul(torch.inf).sum().backward()
            model.zero_grad()
            return model(x)

        return call

    assert planted_run(call=overflowing) == 3
