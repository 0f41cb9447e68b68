"""The three named rules, at every entry point."""

import numpy as np
import pytest
import torch

import torch_specrank as sr
from benchmarks import planted
from benchmarks.real_ranks import streamed
from tests.helpers import padded, with_spectrum
from torch_specrank.rules.gaps import MARKED, surprise
from torch_specrank.rules.noise import Diagonals, Sampling

RULES = ["auto", "signal", "numerical"]


def everywhere(X, **options):
    """The ranks of centred data, of its covariance and of a stream of it."""
    return [
        int(sr.estimate_rank(X, center=True, **options)),
        int(sr.estimate_rank(X.T.cov(), n_samples=len(X), **options)),
        streamed(X, max_rank=256, dtype=X.dtype, **options),
    ]


def decaying(rows, columns, exponent):
    mixing = torch.linalg.qr(torch.randn(columns, columns)).Q
    return torch.randn(rows, columns) * torch.arange(1, columns + 1) ** -exponent @ mixing


@pytest.mark.parametrize("rule", ["auto", "signal"])
@pytest.mark.parametrize("shape", [(38, 3000), (60, 60), (600, 150)])
def test_noise_has_rank_zero_however_it_is_centred(rule, shape):
    X = torch.randn(shape) + 5
    X[:, :7] = 3.3
    assert everywhere(X, rule=rule) == [0, 0, 0]
    for method in ("auto", "block", "kpm", "lanczos"):
        assert int(sr.estimate_rank(X - X.mean(0), rule=rule, method=method)) == 0


@pytest.mark.parametrize("method", ["exact", "block", "kpm", "lanczos"])
def test_on_low_rank_plus_noise_the_first_two_agree(method):
    X = planted.spiked(200, 800, 6, 3, "equal").float()
    for rule in ("auto", "signal"):
        estimate = sr.estimate_rank(X, rule=rule, method=method)
        assert abs(float(estimate.count) - 6) <= 1.5 * (method in ("kpm", "lanczos"))
        assert estimate.has_gap and estimate.question == rule


def test_the_signal_is_not_overcounted_where_columns_differ_in_noise():
    for kind, strong, rank, X in planted.real_noise_grid((0,), (10,), (500, 150)):
        if strong and kind in ("columns1", "columns2", "outliers", "ar0.5"):
            assert everywhere(X) == everywhere(X, rule="signal") == [rank] * 3, kind


@pytest.mark.parametrize("seed", range(6))
def test_a_smooth_spectrum_has_the_same_three_ranks_everywhere(seed):
    torch.manual_seed(seed)
    X = decaying([900, 120][seed % 2], 180, 0.5 + seed / 8).double()
    ranks = [everywhere(X, rule=rule) for rule in RULES]
    assert ranks[2] == [int(torch.linalg.matrix_rank(X - X.mean(0)))] * 3
    assert 0 < ranks[0][0] < ranks[1][0] < ranks[2][0]
    for (data, *others), share in zip(ranks, (0.1, 0.25), strict=False):
        assert all(abs(other - data) <= max(1, share * data) for other in others)


def test_a_dominant_component_does_not_hide_the_signal_under_it():
    deviations = torch.cat([torch.tensor([6.0]), torch.linspace(3, 1, 40), torch.ones(159)])
    X = torch.randn(4000, 200) * deviations @ torch.linalg.qr(torch.randn(200, 200)).Q
    estimate = sr.estimate_rank(X)
    assert estimate.has_gap and int(estimate) == 1 and estimate.ranks["signal"] > 30


@pytest.mark.parametrize("rule", ["auto", "signal"])
def test_constant_columns_and_units_change_nothing(rule):
    X = decaying(400, 25, 0.7)
    expected = everywhere(X, rule=rule)
    assert everywhere(torch.cat([X, torch.full((400, 20), 0.1)], 1), rule=rule) == expected
    assert everywhere(1e-9 * X, rule=rule) == everywhere(1e9 * X, rule=rule) == expected


def test_a_few_zeros_do_not_decide_a_wide_decaying_table():
    X = decaying(2000, 100, 0.7)
    normalized = X - X.mean(1, keepdim=True)
    assert abs(int(sr.estimate_rank(normalized)) - int(sr.estimate_rank(X))) <= 1
    assert int(sr.estimate_rank(normalized, rule="numerical")) == 99


@pytest.mark.parametrize(("rows", "rank", "columns"), [(1000, 80, 100), (200, 150, 200), (5, 4, 8)])
def test_a_product_of_two_factors_has_their_rank(rows, rank, columns):
    X = torch.randn(rows, rank) @ torch.randn(rank, columns)
    assert [int(sr.estimate_rank(X, rule=rule)) for rule in RULES] == [rank] * 3


def test_a_collapse_to_a_few_columns():
    X = torch.zeros(500, 100)
    X[:, :5] = torch.randn(500, 5)
    assert everywhere(X) == [5, 5, 5]


@pytest.mark.parametrize(("rank", "exponent", "noise"), [(40, 0.85, 1), (55, 0.6, 1), (30, 1, 0.3)])
def test_a_stream_follows_a_weak_tail_down_to_its_gap(rank, exponent, noise):
    mixing = torch.linalg.qr(torch.randn(300, rank)).Q.T
    signals = torch.randn(4000, rank) * 30 / torch.arange(1, rank + 1) ** exponent
    assert everywhere(signals @ mixing + noise * torch.randn(4000, 300)) == [rank] * 3


@pytest.mark.parametrize("seed", range(8))
def test_a_short_questionnaire(seed):
    rng = np.random.default_rng(seed)
    loadings = rng.uniform(0.55, 0.8, 9)
    X = rng.normal(size=(300, 3)).repeat(3, 1) * loadings
    X += rng.normal(size=(300, 9)) * np.sqrt(1 - loadings**2)
    answers = torch.from_numpy(np.digitize(X, [-1.3, -0.5, 0.5, 1.3])).float()
    assert everywhere(answers, scale=True) == [3, 3, 3]


def test_smooth_curves_do_not_count_down_to_their_last_digit():
    times = torch.linspace(0, 1, 40).double()
    curves = torch.exp(-((times - torch.rand(600, 1)) ** 2))
    ranks = sr.estimate_rank(curves.round(decimals=7), center=True).ranks
    assert ranks["auto"] <= 4 and ranks["signal"] >= 6


@pytest.mark.parametrize("values", [[100, 50, 20, 10], [4, 3, 2, 1], [10, 1]])
def test_a_small_decaying_matrix_is_not_noise(values):
    assert int(sr.estimate_rank(with_spectrum(values))) > 0


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("levels", [(5, 4), (40,), (3, 3, 12)])
def test_the_numerical_rank_of_a_design_matrix(levels, dtype):
    factors = [torch.eye(count)[torch.randint(count, (1000,))] for count in levels]
    X = torch.cat([torch.ones(1000, 1), *factors, 40 + 12 * torch.randn(1000, 1)], 1).to(dtype)
    expected = int(torch.linalg.matrix_rank(X.double()))
    for given in (X, X.T, X.to_sparse()):
        for method in ("auto", "block"):
            assert int(sr.estimate_rank(given, rule="numerical", method=method)) == expected
    assert streamed(X, rule="numerical", dtype=dtype) == expected - 1


def test_the_numerical_rank_of_an_operator():
    values = padded(torch.logspace(0, -4, 30), 3000).float()
    operator = sr.Operator(lambda block: values[:, None] * block, 3000)
    assert int(sr.estimate_rank(operator, rule="numerical")) == 30


@pytest.mark.parametrize(
    ("rows", "columns", "decades"), [(2000, 200, 0), (400, 300, 2), (50, 900, 3)]
)
def test_the_edge_is_where_independent_columns_end(rows, columns, decades):
    variances = torch.logspace(0, decades, columns).double()
    sampling = Sampling(rows, columns, caution=0)
    sampling.take_columns(Diagonals(variances[None]).of_member(0), 1.0, 0.0)
    X = torch.randn(10, rows, columns) * variances.sqrt()
    top = float(torch.linalg.matrix_norm(X, 2).square().mean()) / rows
    assert top <= sampling.independent_edge(0.0) <= 1.1 * top


def array_snapshots(sources, sensors, amplitude, rows=200):
    steering = torch.linspace(-0.8, 0.8, sources)[:, None].mul(
        1j * torch.pi * torch.arange(sensors)
    )
    signals, noise = (torch.randn(rows, n, dtype=torch.complex64) for n in (sources, sensors))
    return amplitude * signals @ steering.exp() + noise


@pytest.mark.parametrize(("sources", "sensors"), [(3, 4), (5, 6), (6, 8), (7, 8), (14, 16)])
@pytest.mark.parametrize("amplitude", [10, 100])
def test_a_crowded_array(sources, sensors, amplitude):
    X = array_snapshots(sources, sensors, amplitude)
    for rule in ("auto", "signal"):
        assert everywhere(X, rule=rule) == [sources] * 3


@pytest.mark.parametrize("copies", [1, 2, 5])
@pytest.mark.parametrize("error", [0, 1e-4, 1e-2])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_redundant_sensors_are_no_main_components(copies, error, dtype):
    X = decaying(600, 50, 0.5).to(dtype)
    redundant = torch.cat([X, X[:, :copies] + error * X.std() * torch.randn(600, copies)], 1)
    for rank in everywhere(redundant, scale=True):
        assert abs(rank - int(sr.estimate_rank(X, center=True, scale=True))) <= 2


@pytest.mark.parametrize(("rows", "columns", "rank"), [(200, 130, 3), (60, 400, 5), (2000, 300, 8)])
def test_scaling_makes_no_signal_of_white_noise(rows, columns, rank):
    X = torch.randn(rows, rank) @ torch.randn(rank, columns) + 0.3 * torch.randn(rows, columns)
    for found in everywhere(X, scale=True, rule="signal"):
        assert rank <= found <= rank + 2


@pytest.mark.parametrize("count", [1, 3, 8])
def test_surprise_is_the_chance_of_a_step(count):
    spacings = torch.empty(200_000, 1 + count).exponential_().tolist()
    marked = [surprise(own[0], sum(own[1:]) / count, count) >= MARKED for own in spacings]
    assert sum(marked) / len(marked) == pytest.approx(1 / 50, rel=0.06)
