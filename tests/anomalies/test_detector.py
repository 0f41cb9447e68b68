import copy
import io

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch

import torch_specrank as sr
from benchmarks import alarms as machines
from benchmarks import planted_troubles as troubled
from torch_specrank.anomalies.gaussian import Gaussian, Rows
from torch_specrank.anomalies.limits import limit_of

UNITS = torch.logspace(-3, 3, 20)


def sensors(rows, seed=0, memory=0.0):
    generator = torch.Generator().manual_seed(seed)
    basis = troubled.directions(20, 4, generator)
    return (troubled.low_rank(rows, basis, 5, generator, memory, memory) + 50) * UNITS


def with_missing(X, share):
    return X.masked_fill(torch.rand(X.shape, generator=torch.Generator()) < share, torch.nan)


@pytest.mark.parametrize(
    ("half_life", "rate"),
    [("frozen", 0.002), ("frozen", 0.01), ("frozen", 0.1), (None, 0.1), (500, 0.01)],
)
@pytest.mark.parametrize("kind", ["plain", "missing", "slow", "heavy"])
def test_it_keeps_its_rate_of_false_alarms(kind, half_life, rate):
    X = sensors(4000 + round(min(60 / rate, 12_000)), memory=0.7 * (kind == "slow"))
    if kind == "heavy":
        tails = torch.randn(len(X), 5, generator=torch.Generator()).square().mean(1, True)
        X = (X - X.mean(0)) / tails.sqrt()
    X = with_missing(X, 0.1 * (kind == "missing"))
    options = {"false_alarms": rate, "half_life": None if half_life == "frozen" else half_life}
    detector = sr.AnomalyDetector(20, **options).fit(X[:4000]).train(half_life != "frozen")
    assert 0.4 * rate < detector(X[4000:]).alarm.float().mean() < 1.8 * rate


@pytest.mark.parametrize("lags", [0, 2])
@pytest.mark.parametrize("missing", [0.0, 0.2])
def test_it_names_the_column_in_any_unit(lags, missing):
    X = sensors(1400)
    detector = sr.AnomalyDetector(20, lags=lags).fit(with_missing(X[:1000], missing)).eval()
    faulty = with_missing(X[1000:], missing)
    faulty[5::20] = faulty[5::20].diagonal_scatter(X[1005::20].diagonal() + 15 * UNITS)
    alarm, score, contributions = detector(faulty)
    assert alarm[5::20].all() and contributions[5::20].argmax(-1).tolist() == list(range(20))
    torch.testing.assert_close(contributions.sum(-1), score)
    assert torch.equal(alarm, score > 1) and (lags or not contributions[faulty.isnan()].any())


def test_distances_and_blame_are_those_of_the_marginal_gaussian():
    root = torch.randn(6, 6, dtype=torch.float64)
    covariance, row = root @ root.T + torch.eye(6), torch.randn(6, dtype=torch.float64)

    def distance(kept):
        return row[kept] @ torch.linalg.solve(covariance[kept][:, kept], row[kept])

    model = Gaussian(torch.zeros(6).double(), covariance.inverse(), torch.tensor(6.0))
    (score, _), (blame, _) = model.judge(
        Rows.of(torch.stack([row.index_fill(0, torch.tensor([1, 4]), torch.nan), row]))
    )
    torch.testing.assert_close(score, 1 + (distance([0, 2, 3, 5]) / 4 - 1) * (4 / 6) ** 0.5)
    torch.testing.assert_close(blame[2], distance([0, 2, 3, 5]) - distance([0, 3, 5]))


def test_an_entry_in_doubt_adds_its_variance():
    root, rows = torch.randn(6, 6).double(), torch.randn(4, 6).double()
    covariance, doubts = root @ root.T + torch.eye(6), torch.rand(4, 6).double().sub(0.5).relu()
    model = Gaussian(torch.zeros(6).double(), covariance.inverse(), torch.tensor(1.0))
    expected = (rows * torch.linalg.solve(covariance + doubts.diag_embed(), rows)).sum(1)
    torch.testing.assert_close(model.judge(Rows.of(rows, doubts))[0], expected)


def test_the_limit_reaches_beyond_the_scores_seen():
    pareto = torch.rand(2000, generator=torch.Generator()) ** -0.25
    assert float(limit_of(pareto, 1e-4)) == pytest.approx(10, rel=0.35)
    squares = torch.randn(50, 400, 8, generator=torch.Generator()).square().sum(-1)
    limits = torch.stack([limit_of(each, 1e-3) for each in squares])
    assert float(limits.median()) == pytest.approx(scipy.stats.chi2.isf(1e-3, 8), rel=0.15)


def test_lags_show_a_fault_in_the_dynamics():
    X = troubled.drifting(4000, 5, 0.95, torch.Generator())
    shuffled = X[3000:][torch.randperm(1000)]
    rates = [
        sr.AnomalyDetector(5, lags=k).fit(X[:3000])(shuffled).alarm.float().mean() for k in (0, 1)
    ]
    assert rates[0] < 0.05 and rates[1] > 0.9


def test_a_lasting_fault_is_not_learnt_until_it_is_accepted():
    X = sensors(6000)
    X[1500:, 3] += 12 * UNITS[3]
    detector = sr.AnomalyDetector(20, half_life=300, accept_after=None).fit(X[:1000])
    assert detector(X[1000:5000]).alarm[-1000:].float().mean() > 0.95
    detector.accept(X[5000:5100])
    assert detector(X[5100:]).alarm.float().mean() < 0.04


def test_learning_follows_a_slow_move_which_a_frozen_one_does_not():
    X = sensors(12_000)
    X[1000:, 3] += torch.linspace(0, 10, 11_000) * UNITS[3]
    learning = sr.AnomalyDetector(20, half_life=300).fit(X[:1000])
    frozen = copy.deepcopy(learning).eval()
    rates = [each(X[1000:]).alarm[-2000:].float().mean() for each in (learning, frozen)]
    assert rates[0] < 0.03 and rates[1] > 0.9


def test_sensors_that_drift_get_wider_limits():
    rates = []
    for seed in range(20):
        X = troubled.pump(torch.Generator().manual_seed(seed))
        alarms = sr.AnomalyDetector(8).fit(X[:400]).eval()(X).alarm.float()
        rates.append([torch.cat([alarms[400:600], alarms[950:]]).mean(), alarms[600:950].mean()])
    false, found = torch.tensor(rates).mean(0)
    assert false < 0.1 and found > 0.95


def test_a_constant_column_that_moves_is_to_blame():
    X = sensors(600)
    X[:, 2], X[:, 9] = 0, 3.3
    detector = sr.AnomalyDetector(20).fit(X[:500])
    X[550, 2], X[560, 9] = 1e-3, 3.4
    found = detector(X[500:])
    assert found.alarm.sum() < 8 and found.score.isfinite().all()
    assert found.contributions[[50, 60]].argmax(-1).tolist() == [2, 9]


def test_units_that_seldom_fire_do_not_blunt_it():
    generator = torch.Generator()
    X = troubled.low_rank(1500, troubled.directions(200, 10, generator), 5, generator)
    X = (X - torch.linspace(0, 8, 200)).relu()
    detector = sr.AnomalyDetector(200).fit(X[:500]).eval()
    shifted = X[500:] + 2 * (torch.arange(200) < 40)
    assert (
        detector(X[500:]).alarm.float().mean()
        < 0.025
        < 0.5
        < detector(shifted).alarm.float().mean()
    )


@pytest.mark.parametrize("lags", [0, 2, "auto"])
def test_it_resumes_and_goes_alike_in_any_batches(lags):
    X = with_missing(sensors(1200, memory=0.8), 0.02)
    X[600:680, 5], X[800:, 3] = X[600, 5], X[800:, 3] + 20 * UNITS[3]
    options = {"lags": lags, "half_life": 400, "accept_after": 200}
    first, second = (sr.AnomalyDetector(20, **options) for _ in range(2))
    first.fit(X[:500])(X[500:611])
    shapes = [value.shape for value in first.state_dict().values()]
    torch.save(first.state_dict(), file := io.BytesIO())
    second.half().load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    in_pieces = torch.cat([second.report(rows).score for rows in X[611:].split(7)])
    torch.testing.assert_close(in_pieces, (whole := first.report(X[611:])).score)
    assert whole.accepted.sum() == 1 and whole.stuck.any()
    assert shapes == [value.shape for value in first.state_dict().values()]


def test_shapes_and_kinds_of_input():
    X = sensors(600)
    frame = pd.DataFrame(X.numpy()).add_prefix("s")
    detector = sr.AnomalyDetector(20).fit(frame).eval()
    expected = detector(X).score
    for rows in (frame, X.numpy(), X.view(20, 30, 20), X.clone().requires_grad_()):
        torch.testing.assert_close(detector(rows).score.flatten(), expected)
    assert detector(X[0]).alarm.shape == () and detector(X[:0]).contributions.shape == (0, 20)
    assert not detector(torch.full((20,), torch.nan)).alarm
    with pytest.raises(ValueError, match="order"):
        detector(frame.iloc[:, ::-1])


def test_bad_input_changes_nothing():
    X, detector = sensors(300), sr.AnomalyDetector(20)
    with pytest.raises(ValueError, match="call fit"):
        detector(X)
    before = copy.deepcopy(detector.fit(X).state_dict())
    empty = X.index_fill(1, torch.tensor(4), torch.nan)
    faults = [(detector, X[:, 1:], "shape"), (detector, X / 0, "infinity")]
    faults += [(detector.fit, X[:5], "too few"), (detector.fit, empty, "Column 4")]
    for call, rows, words in faults:
        with pytest.raises(ValueError, match=words):
            call(rows)
    torch.testing.assert_close(detector.state_dict(), before, rtol=0, atol=0)
    with pytest.raises(ValueError, match="false_alarms"):
        sr.AnomalyDetector(3, false_alarms=5)
    with pytest.raises(ValueError, match="accept_after"):
        sr.AnomalyDetector(3, accept_after=0)
    with pytest.raises(ValueError, match="fewer lags"):
        sr.AnomalyDetector(500, lags=100_000)


@pytest.mark.parametrize(("half_life", "least", "most"), [(None, 0.79, 0.025), (2000, 0.75, 0.025)])
def test_tennessee_eastman(data, half_life, least, most):
    plant = np.load(data / "streams/tennessee_eastman.npz")
    fitted = sr.AnomalyDetector(52, half_life=half_life).fit(plant["train"]).train(bool(half_life))
    alarms = torch.stack([copy.deepcopy(fitted)(run).alarm for run in plant["test"]]).float()
    assert alarms[1:, 160:].mean() > least and alarms[0].mean() < most


@pytest.mark.parametrize(
    ("name", "least_auc", "most_false"), [("smd", 0.55, 0.02), ("batadal", 0.8, 0.015)]
)
def test_real_machines(data, name, least_auc, most_false):
    found = [machines.figures(machines.ours(*unit[:2]), unit[2]) for unit in machines.units(name)]
    auc, false, caught = np.mean(found, 0)
    assert auc > least_auc and false < most_false and caught > 0.9
