"""A stream at its own pace, against one that estimates at every update."""

import copy
import io
import pickle

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import torch_specrank as sr
from benchmarks import datasets, planted, trackers
from tests.streaming.test_module import assert_same_state
from tests.streaming.test_tracking import batch_variances

X = planted.spiked(120, 1200, 4, 4).float() + 3
READS = {
    "rank": lambda pca: pca.rank,
    "mean": lambda pca: pca.mean,
    "units": lambda pca: pca.units,
    "components": lambda pca: pca.components.T @ pca.components,
    "variances": lambda pca: pca.explained_variance,
    "ratios": lambda pca: pca.explained_variance_ratio,
    "leading": lambda pca: pca.leading_variances[:5],
    "transform": lambda pca: pca.transform(X[:9]).norm(dim=1),
    "reconstruct": lambda pca: pca.reconstruct(X[:9]),
    "impute": lambda pca: pca.impute(X[:9].masked_fill(X[:9] > 5, torch.nan)),
    "estimate": lambda pca: int(pca.estimate()),
    "effective rank": lambda pca: pca.effective_rank,
    "eval": lambda pca: pca.eval()(X[:9]).norm(dim=1),
}


def waiting(**options):
    """A module whose last row brings a fifth component, and waits."""
    pca = sr.StreamingPCA(120, **options)
    pca.update(X)
    pca.update(X[0] + 40 * (torch.arange(120) % 2 - 0.5))
    return pca


@pytest.mark.parametrize("read", READS)
def test_any_read_sees_the_rows_that_wait(form, read):
    paced, eager = (waiting(covariance=form, every=every, scale=True) for every in (None, 1))
    assert paced.rows_waiting == 1 and paced.samples_seen == 1201
    torch.testing.assert_close(READS[read](paced), READS[read](eager), atol=5e-3, rtol=5e-3)
    assert paced.rank == 5 and paced.rows_waiting == 1


def test_a_second_read_does_nothing(form):
    pca = waiting(covariance=form)
    components, state = pca.components, copy.deepcopy(pca.state_dict())
    assert torch.equal(pca.components, components) and pca.transform(X).shape[1] == pca.rank
    assert_same_state(pca, state)


def test_an_eval_forward_is_never_behind(form):
    expected = waiting(covariance=form).eval()(X)
    loaded, updated = (sr.StreamingPCA(120, covariance=form).eval() for _ in range(2))
    loaded.load_state_dict(waiting(covariance=form).state_dict())
    assert torch.equal(loaded(X), expected)
    updated.update(X)
    updated.update(X[0] + 40 * (torch.arange(120) % 2 - 0.5))
    torch.testing.assert_close(updated(X).norm(dim=1), expected.norm(dim=1), atol=0, rtol=5e-3)


def test_a_settled_stream_seldom_estimates_and_a_surprised_one_at_once(form):
    pca, marks = sr.StreamingPCA(120, half_life=500, covariance=form), []
    for x in X:
        pca(x)
        marks.append(int(pca.rows_estimated))
    assert marks[:4] == [1, 2, 3, 4] and len(set(marks[600:])) < 15
    new = 60 * torch.randn(8, 1) * torch.eye(120)[7]
    assert [pca(x) for x in X[:8] + new][-1].count_nonzero() == 5


def reloaded(pca):
    torch.save(pca.state_dict(), file := io.BytesIO())
    (fresh := copy.deepcopy(pca)).reset()
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return fresh


@pytest.mark.parametrize(
    "options", [{}, {"half_life": 300, "scale": True}, {"allow_nan": True}], ids=str
)
@pytest.mark.parametrize("seed", range(3))
def test_any_calls_resume_bit_for_bit_at_any_point(form, options, seed):
    """The twin is made anew at each step, so it remembers nothing but its state."""
    generator = torch.Generator().manual_seed(seed)
    pca = sr.StreamingPCA(120, covariance=form, skip_invalid=True, **options)
    sizes = torch.tensor([1, 1, 1, 1, 2, 5, 40, 150])[torch.randint(8, (70,), generator=generator)]
    rows = torch.cat([X, X + torch.randn(len(X), 1, generator=generator)]).repeat(2, 1)
    absent = torch.rand(rows.shape, generator=generator) < 0.05 * pca.allow_nan
    batches = rows.masked_fill(absent, torch.nan)[: sizes.sum()].split(sizes.tolist())
    for batch, kind in zip(batches, torch.randint(14, (70,), generator=generator), strict=True):
        twin = reloaded(pca) if kind % 2 else pickle.loads(pickle.dumps(pca))
        batch = batch.double() if kind == 3 else batch * torch.inf if kind == 4 else batch
        results = [
            each.update(batch) if kind < 2 else each.components if kind == 2 else each(batch)
            for each in (pca, twin)
        ]
        torch.testing.assert_close(*results, atol=0, rtol=0, equal_nan=True)
        states = (dict(each.state_dict()) for each in (pca, twin))
        torch.testing.assert_close(*states, atol=0, rtol=0, equal_nan=True)


@pytest.mark.parametrize("fault", [torch.nan, torch.inf, 1e30])
def test_a_bad_row_among_single_ones_changes_nothing(form, fault):
    pca = waiting(covariance=form)
    state = copy.deepcopy(pca.state_dict())
    with pytest.raises(ValueError, match="NaN"):
        pca.update(X[1].masked_fill(torch.arange(120) == 3, fault))
    assert_same_state(pca, state)


def test_rows_that_wait_are_copies():
    pca, row = sr.StreamingPCA(120), torch.empty(120)
    for x in X:
        pca.update(row.copy_(x))
    torch.testing.assert_close(pca.explained_variance, batch_variances(X, 4), rtol=1e-3, atol=0)


@pytest.mark.parametrize("every", [None, 1, 50])
@pytest.mark.parametrize("other", ["sketch", "full"])
def test_a_state_loads_into_any_form_and_pace(form, other, every):
    saved, loaded = waiting(covariance=form), sr.StreamingPCA(120, covariance=other, every=every)
    loaded.load_state_dict(saved.state_dict())
    assert saved.rows_waiting == 1
    for pca in (saved, loaded):
        pca.update(X[:100])
        pca.refresh()
    torch.testing.assert_close(loaded.mean, saved.mean)
    torch.testing.assert_close(
        loaded.explained_variance, saved.explained_variance, rtol=5e-3, atol=0
    )


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_read_before_backward_leaves_a_checkpoint_alone(reentrant):
    pca, twin = waiting(whiten=True), waiting(whiten=True)
    pca.refresh(), twin.refresh()
    x, y = (X[:20].clone().requires_grad_() for _ in range(2))
    loss = checkpoint(lambda rows: pca(rows).square(), x, use_reentrant=reentrant).sum()
    assert pca.rows_waiting and pca.rank
    loss.backward()
    twin(y).square().sum().backward()
    assert torch.equal(x.grad, y.grad)


def test_with_every_the_first_scores_come_early():
    pca = sr.StreamingPCA(120, method="lanczos", every=20)
    assert pca(X[:300]).count_nonzero(1).max() == 4
    (late := sr.StreamingPCA(120, every=20)).update(X)
    with pytest.warns(UserWarning, match="refresh"):
        late.transform(X)
    assert late.eval()(X).count_nonzero(1).max() == 4


def test_transform_takes_more_directions_than_were_needed():
    rows = planted.spiked(400, 1500, 4, 4).float()
    (pca := sr.StreamingPCA(400)).update(rows)
    variances = pca.transform(rows, rank=60).var(0)
    torch.testing.assert_close(variances, batch_variances(rows, 60), rtol=0.05, atol=0)
    with pytest.raises(ValueError, match="at most 96"):
        pca.transform(rows, rank=97)


@pytest.mark.parametrize("method", ["kpm", "lanczos", "block", "auto"])
def test_a_solver_that_seldom_runs_follows_the_rank(method):
    pca, seen = sr.StreamingPCA(400, half_life=600, method=method), []
    for _, _, x in planted.changing_stream(400, [5, 30, 12], 6000, 100, deviation=8):
        seen.append((int(pca(x)[0].count_nonzero()), int(pca.rows_estimated)))
    ranks, runs = zip(*seen, strict=True)
    assert (set(ranks[10:60]), set(ranks[70:120]), ranks[-1]) == ({5}, {30}, 12)
    assert len(set(runs)) < 70


@pytest.mark.parametrize("turn", [2e-4, 1e-3])
def test_the_next_row_on_a_turning_subspace(form, turn):
    theirs, own = trackers.next_row_errors(
        trackers.turning(128, 2500, 5, turn), 5, 500, covariance=form
    )
    assert own < 1.1 * theirs


@pytest.mark.parametrize(("rank", "half_life"), [(8, 100), (4, 500)])
def test_the_next_row_of_real_sensors(data, rank, half_life):
    theirs, own = trackers.next_row_errors(datasets.stream("mote_light"), rank, half_life)
    assert own < 1.05 * theirs
