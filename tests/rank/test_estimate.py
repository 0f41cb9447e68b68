import gc
import math
import pickle
import weakref

import pytest
import torch

import torch_specrank as sr
from benchmarks import planted
from tests.helpers import holds, padded, with_spectrum

METHODS = ["auto", "block", "exact", "kpm", "lanczos"]
RESOLVING = METHODS[:3]
SIZE = 500


def integers():
    return torch.randint(-3, 4, (SIZE, 6)) @ torch.randint(-3, 4, (6, 400))


SPECIAL = {
    "zero": (lambda: torch.zeros(SIZE, SIZE), 0),
    "rank one": (lambda: with_spectrum(padded([3], SIZE)), 1),
    "all ones": (lambda: torch.ones(SIZE, SIZE), 1),
    "all ones, wide": (lambda: torch.ones(300, SIZE), 1),
    "projector": (lambda: with_spectrum(padded([1] * 100, SIZE)), 100),
    "projector in float64": (lambda: with_spectrum(padded([1] * 17, SIZE), torch.float64), 17),
    "two values": (lambda: with_spectrum(padded([5] * 40, SIZE, 1)), 40),
    "exact low rank": (lambda: torch.randn(SIZE, 30) @ torch.randn(30, 500), 30),
    "indefinite": (lambda: with_spectrum(padded([3, 2, -2, -2.5, -3], SIZE, 0.01)), 5),
    "negative": (lambda: -with_spectrum(padded([3, 2, 2], SIZE, 0.01)), 3),
    "complex": (lambda: with_spectrum(padded([2, 3, 4] * 4, SIZE, 0.1), torch.complex64), 12),
    "float16": (lambda: with_spectrum(padded([2, 3, 4] * 4, SIZE), torch.float16), 12),
    "bfloat16": (lambda: (torch.randn(SIZE, 9) @ torch.randn(9, 400)).bfloat16(), 9),
    "integers": (integers, 6),
    "booleans": (lambda: torch.arange(SIZE)[:, None] % 4 == torch.arange(400) % 4, 4),
    "huge": (lambda: 1e30 * (torch.randn(SIZE, 8) @ torch.randn(8, 400)), 8),
    "tiny": (lambda: 1e-30 * (torch.randn(SIZE, 8) @ torch.randn(8, 400)), 8),
}


def assert_rank(estimate, rank, method):
    if method in RESOLVING:
        assert int(estimate) == rank == int(estimate.interval[0]) == int(estimate.interval[1])
    else:
        assert abs(float(estimate.count) - rank) <= 0.1 + 3 * math.sqrt(2 * rank / 30)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", SPECIAL)
def test_special_matrices(name, method, device):
    make, rank = SPECIAL[name]
    estimate = sr.estimate_rank(make().to(device), method=method)
    assert_rank(estimate, rank, method)
    assert bool(estimate.has_gap) == (rank > 0)
    assert estimate.rank.device.type == device.type and estimate.rank.dtype == torch.int64


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(SIZE, SIZE), (2000, 300), (100, 900), None])
def test_a_flat_spectrum_has_rank_zero_and_no_gap(method, shape):
    A = torch.randn(shape) if shape else torch.eye(SIZE)
    estimate = sr.estimate_rank(A, method=method)
    assert int(estimate) == 0 and not estimate.has_gap
    assert "atol, rtol or energy" in repr(estimate)
    if not shape:
        assert int(sr.estimate_rank(A, method=method, rtol=0.5)) == SIZE


def test_small_noise_is_rarely_taken_for_signal():
    for shape in [(16, 16), (40, 40), (200, 10)]:
        assert (sr.estimate_rank(torch.randn(500, *shape)).rank == 0).float().mean() > 0.96


@pytest.mark.parametrize("method", METHODS)
def test_tiny_matrices_and_a_degree_above_the_size(method):
    assert int(sr.estimate_rank(torch.tensor([[-3.0]]), method=method)) == 1
    assert int(sr.estimate_rank(torch.tensor([[3.0]]), method=method, atol=4)) == 0
    assert int(sr.estimate_rank(torch.zeros(1, 1), method=method)) == 0
    assert int(sr.estimate_rank(torch.ones(1, 9), method=method)) == 1
    A = torch.diag(padded([4, 5], 8, 0.01))
    assert int(sr.estimate_rank(A, method=method, degree=100)) == 2


@pytest.mark.parametrize("method", METHODS)
def test_a_batch_whose_members_differ_in_rank_scale_and_kind(method, device):
    ranks = [0, 3, 20, 7, 5, 40]
    members = [with_spectrum(padded([2.0] * rank, 300, 0.01)) for rank in ranks]
    members[3] = -members[3]
    members[4] = members[4].roll(1, 0)
    A = torch.stack(members) * torch.tensor([1, 1e-6, 1e6, 1, 1e3, 1e-3])[:, None, None]
    estimate = sr.estimate_rank(A.reshape(2, 3, 300, 300).to(device), method=method)
    assert estimate.rank.shape == estimate.threshold.shape == estimate.has_gap.shape == (2, 3)
    error = (estimate.count.flatten().cpu() - torch.tensor(ranks)).abs()
    assert (error <= (0 if method in RESOLVING else 0.8 * torch.tensor(ranks).sqrt())).all()
    assert len(estimate.gaps) == 2 and estimate.gaps[0][0] == [] and estimate.gaps[1][2]
    assert estimate.density.cdf(torch.ones(5)).shape == (2, 3, 5)
    assert "6 matrices" in repr(estimate)


@pytest.mark.parametrize("seed", range(12))
def test_planted_ranks_at_any_size_and_scale(seed):
    generator = torch.Generator().manual_seed(seed)
    features, samples, rank = (
        int(torch.randint(*span, (), generator=generator))
        for span in ((200, 700), (300, 1200), (1, 45))
    )
    X = planted.spiked(features, samples, rank, 1.5, planted.PROFILES[seed % 4], seed)
    X = (X * 10.0 ** (6 - seed * 12 // 11)).to([torch.float32, torch.float64][seed % 3 == 0])
    for method in RESOLVING:
        assert int(sr.estimate_rank(X, method=method)) == rank
        assert int(sr.estimate_rank(X.T @ X, method=method, n_samples=samples)) == rank


@pytest.mark.parametrize("method", RESOLVING)
def test_zeros(method):
    X = torch.randn(500, 10)
    X[:, 9] = X[:, 0] - X[:, 1]
    for A in (X, X.T @ X, X.double(), X.half()):
        assert int(sr.estimate_rank(A, method=method)) == 9
    X = torch.randn(2000, 300)
    X[:, 0] = 0
    assert int(sr.estimate_rank(X, method=method)) == 0
    assert int(sr.estimate_rank(X, method=method, rule="numerical")) == 299
    X = torch.randn(2000, 300)
    assert int(sr.estimate_rank(X - X.mean(1, keepdim=True), method=method)) == 299
    few = planted.spiked(500, 100, 4).float()
    assert int(sr.estimate_rank(few.T @ few, method=method)) == 100
    noise = torch.randn(100, 500)
    assert int(sr.estimate_rank(noise.T.cov(), method=method, n_samples=100)) == 0


@pytest.mark.parametrize("method", METHODS)
def test_missing_samples_are_not_the_noise(method):
    X = planted.spiked(800, 200, 10, 3, "equal").float()
    assert_rank(sr.estimate_rank(X.T @ X, method=method, n_samples=200), 10, method)


@pytest.mark.parametrize("method", RESOLVING)
def test_float32_data_keeps_signals_far_below_the_top(method):
    X = planted.spiked(300, 900, 5).float() + 1e4
    assert int(sr.estimate_rank(X, method=method)) == 6


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("psd", [True, False])
@pytest.mark.parametrize(
    "threshold", [{"atol": 0.11}, {"rtol": 0.07}, {"energy": 0.99}, {"variance": 0.6}]
)
def test_thresholds_agree_with_the_singular_values(method, psd, threshold):
    values = 2 * 0.93 ** torch.arange(400.0).double()
    A = with_spectrum(values).roll(0 if psd else 1, 0)
    ((name, level),) = threshold.items()
    if name in ("atol", "rtol"):
        expected = int(torch.linalg.matrix_rank(A, **threshold))
    else:
        terms = values if psd and name == "variance" else values**2
        expected = int((terms.cumsum(0) < level * terms.sum()).sum()) + 1
    estimate = sr.estimate_rank(A, method=method, **threshold)
    assert holds(estimate, expected) and not estimate.has_gap
    assert method not in RESOLVING or int(estimate) == expected


@pytest.mark.parametrize("method", METHODS)
def test_a_share_splits_equal_values(method):
    A = torch.diag(padded([1] * 100, 400))
    assert abs(int(sr.estimate_rank(A, method=method, energy=0.495)) - 50) <= (method == "kpm") * 3


def test_a_share_of_an_operator_whose_trace_is_unknown():
    values = 0.9 ** torch.arange(3000.0)
    operator = sr.Operator(lambda block: values[:, None] * block, 3000)
    assert int(sr.estimate_rank(operator, variance=0.9)) == 22


def test_a_tolerance_under_the_rounding_of_squares():
    A = with_spectrum(torch.logspace(0, -14, 200), torch.float64).roll(1, 0)
    expected = int(torch.linalg.matrix_rank(A, rtol=1e-11))
    assert int(sr.estimate_rank(A, rtol=1e-11)) == expected
    assert not sr.estimate_rank(A, rtol=1e-11, method="block").converged


@pytest.mark.parametrize("method", METHODS)
def test_a_decaying_spectrum_gives_its_knee(method):
    values = torch.arange(1.0, 501) ** -1.0
    estimate = sr.estimate_rank(with_spectrum(values), method=method)
    assert 3 <= int(estimate) <= 50 and not estimate.has_gap
    assert holds(estimate, int((values > estimate.threshold).sum()))


@pytest.mark.parametrize("method", ["kpm", "lanczos"])
@pytest.mark.parametrize("threshold", [0.004, 0.03, 0.3])
@pytest.mark.parametrize("spectrum", ["gap", "decay", "uniform"])
def test_the_interval_covers_probe_and_polynomial_error(method, threshold, spectrum):
    values = {
        "gap": torch.cat([0.5 + 0.5 * torch.rand(30), 0.02 * torch.rand(270)]),
        "decay": torch.arange(1.0, 301) ** -1.2,
        "uniform": torch.rand(300),
    }[spectrum]
    # Each member of a batch has probes of its own, so one call makes many runs.
    A = with_spectrum(values).expand(60, -1, -1)
    low, high = sr.estimate_rank(A, atol=threshold, method=method, degree=30).interval
    count = (values > threshold).sum()
    assert ((low <= count) & (count <= high)).float().mean() >= 0.9


def test_a_large_count_is_tight_or_says_that_it_is_not():
    values = torch.linspace(0, 1, 5000) ** 3
    rotation = torch.linalg.qr(torch.randn(1250, 4, 4)).Q
    blocks = rotation * values[torch.randperm(5000)].reshape(1250, 1, 4) @ rotation.mT
    A = sr.Operator(lambda V: (blocks @ V.reshape(1250, 4, -1)).flatten(0, 1), 5000)
    count = int((values > 0.3).sum())
    estimate = sr.estimate_rank(A, atol=0.3, max_memory=2**25)
    assert estimate.converged and holds(estimate, count)
    assert estimate.interval[1] - estimate.interval[0] <= 0.04 * count
    starved = sr.estimate_rank(A, atol=0.3, max_matvecs=400)
    assert not starved.converged and "budget" in repr(starved)
    assert holds(starved, count) and starved.matvecs <= 400


def test_gaps_lists_every_gap_with_its_rank():
    values = torch.cat([100 + torch.rand(10), 10 + torch.rand(20), torch.rand(470)])
    for method in RESOLVING:
        gaps = sr.estimate_rank(with_spectrum(values), method=method).gaps
        assert [gap.rank for gap in gaps][:2] == [10, 30]
        assert gaps[0].low == pytest.approx(float(values[10:].max()), rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_bad_input_is_named(method):
    for value in (math.nan, math.inf):
        for shape in ((50, 50), (50, 30)):
            A = torch.ones(shape)
            A[3, 4] = value
            for given in (A, A.double(), A.to_sparse(), sr.gram(A, center=True)):
                with pytest.raises(ValueError, match="NaN or infinity"):
                    sr.estimate_rank(given, method=method)
    for A, arguments, message in [
        (torch.zeros(0, 4), {}, "empty"),
        (torch.zeros(4), {}, "shape"),
        (torch.eye(4), {"atol": 1, "energy": 0.9}, "contradict"),
        (torch.eye(4), {"rtol": 0.1, "rule": "slope"}, "contradict"),
        (torch.eye(4), {"energy": 90}, "share"),
        (torch.eye(4), {"atol": -1}, "negative"),
        (torch.eye(4), {"probes": 0}, "probes"),
        (torch.eye(4), {"rule": "elbow"}, "unknown"),
        (-torch.eye(4), {"psd": True}, "psd=True"),
        (torch.ones(4, 5), {"psd": True}, "psd=True"),
    ]:
        with pytest.raises(ValueError, match=message):
            sr.estimate_rank(A, method=method, **arguments)


@pytest.mark.parametrize("method", METHODS)
def test_a_call_is_repeatable_and_depends_on_no_global_state(method):
    A = planted.spiked(200, 300, 6).float()
    state, expected = torch.get_rng_state(), sr.estimate_rank(A, method=method)
    with torch.device("meta"), torch.autocast("cpu"):
        estimate = sr.estimate_rank(A, method=method)
        assert estimate.density.cdf(estimate.threshold) > 0.5
    assert estimate.count == expected.count and estimate.threshold == expected.threshold
    assert torch.equal(state, torch.get_rng_state())


def test_the_shortcut_for_small_matrices_agrees_with_the_exact_method():
    for trial in range(300):
        rows, cols, rank = (int(torch.randint(1, top, ())) for top in (40, 40, 25))
        signal = torch.randn(rows, rank) * 0.7 ** torch.arange(rank) @ torch.randn(rank, cols)
        A = signal + (trial % 5 > 0) * 10.0 ** -(trial % 5) * torch.randn(rows, cols)
        A = [A, A.double(), A.T @ A, A.half(), -A.double() @ A.double().T][trial // 5 % 5]
        samples = rows if trial % 2 else None
        quick = sr.estimate_rank(A, n_samples=samples)
        assert quick.rank == sr.estimate_rank(A, method="exact", n_samples=samples).rank
        assert quick.rank == quick.count


@pytest.mark.parametrize("method", METHODS)
def test_an_estimate_can_be_pickled(method):
    estimate = sr.estimate_rank(planted.spiked(200, 300, 6), method=method)
    copy = pickle.loads(pickle.dumps(estimate))
    assert repr(copy) == repr(estimate) and copy.density.cdf(9.0) == estimate.density.cdf(9.0)


@pytest.mark.parametrize("method", METHODS)
def test_a_result_lets_go_of_its_matrix_without_the_collector(method):
    X = planted.spiked(300, 900, 5, 4).numpy()
    alive = weakref.ref(X)
    gc.disable()
    try:
        estimate = sr.estimate_rank(X, method=method)
        del X
        assert alive() is None
    finally:
        gc.enable()
    assert abs(estimate.density.count(float(estimate.threshold), 1e9) - 5) < 2
