"""Random programs on a stream, against a float64 reference that keeps every row."""

import copy
import io
import pickle
import random

import pytest
import torch

import torch_specrank as sr
from tests.streaming.test_module import assert_same_state

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RANK = 3


class Reference:
    def __init__(self, half_life, features):
        self.half_life = half_life or torch.inf
        self.rows, self.weights = torch.zeros(0, features).double(), torch.zeros(0).double()

    def update(self, rows, weights=None):
        ages = torch.arange(len(self.rows) + len(rows) - 1, -1, -1).double().clamp_max(len(rows))
        weights = torch.ones(len(rows)) if weights is None else weights
        self.weights = torch.cat([self.weights, weights]) * 0.5 ** (ages / self.half_life)
        self.rows = torch.cat([self.rows, rows])

    def merge(self, other):
        self.rows = torch.cat([self.rows, other.rows])
        self.weights = torch.cat([self.weights, other.weights])

    def moments(self, scale):
        """The mean, and the eigenvalues of the sample covariance or correlation matrix."""
        mean = self.weights @ self.rows / self.weights.sum()
        covariance = self.rows.T.cov(aweights=self.weights)
        if scale:
            deviations = self.rows.T.cov(aweights=self.weights, correction=0).diagonal().sqrt()
            factors = (1 / deviations).where(deviations > 1e-7 * mean.abs(), 0)
            covariance = covariance * factors * factors[:, None]
        return mean, torch.linalg.eigvalsh(covariance).flip(0)


class Program:
    """Draws the options, and then the batches, of one seed."""

    def __init__(self, seed):
        self.choose, self.generator = (
            random.Random(seed).choice,
            torch.Generator().manual_seed(seed),
        )
        choose, self.features = self.choose, self.choose([4, 20, 130])
        self.options = {
            "covariance": choose(["full", "sketch"]),
            "half_life": choose([None, 60, 2000]),
            "every": choose([None, None, 1, 3, "manual"]),
            "dtype": choose([torch.float32, torch.float64]),
            "rank": choose([None, RANK]),
            "max_rank": 8,
            **{name: choose([False, True]) for name in ("scale", "steady", "whiten", "allow_nan")},
            "skip_invalid": choose([False, True]),
        }
        self.unit, self.offset = choose([1, 1e-4, 1e5]), choose([0, 100])
        self.mixing = self.normal(RANK, self.features).sign() * torch.tensor([[3], [2], [1]])

    def normal(self, *shape):
        return torch.randn(shape, generator=self.generator)

    def batch(self, step):
        count = self.choose([0, 1, 1, 2, 7, 40, 40, 300])
        rows = self.normal(count, RANK) @ self.mixing + 0.1 * self.normal(count, self.features)
        rows = rows[:1].expand_as(rows).clone() if self.choose(range(8)) == 0 else rows
        rows[:, 0] *= step < 8  # this column dies ...
        rows[:, 1] *= step >= 8  # ... and this one starts late
        return ((rows + self.offset) * self.unit).to(self.options["dtype"])

    def module(self):
        return sr.StreamingPCA(self.features, **self.options)


def read(pca, rows):
    pca.rank, pca.components, pca.mean, pca.effective_rank, pca.reconstruct(rows)
    if pca.samples_seen:
        repr(pca.estimate())
    pca.eval()(rows), pca.train()


def reloaded(pca, program):
    if program.choose([False, True]):
        return pickle.loads(pickle.dumps(pca))
    torch.save(pca.state_dict(), file := io.BytesIO())
    (fresh := program.module()).load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    return fresh


@pytest.mark.parametrize("seed", range(60))
def test_a_random_program(seed):
    """One module is read and reloaded all the time, and its twin never."""
    program = Program(seed)
    pca, twin = program.module(), program.module()
    reference = Reference(pca.half_life, program.features)
    for step in range(24):
        rows = program.batch(step)
        action = program.choose(["forward"] * 3 + ["update", "weigh", "merge", "spoil", "refresh"])
        if action == "forward":
            scores = pca(rows)
            assert scores.isfinite().all() and torch.equal(scores, twin(rows))
            reference.update(rows)
        elif action in ("update", "weigh"):
            weights = program.normal(len(rows)).double().exp() if action == "weigh" else None
            for each in (pca, twin):
                each.update(rows, sample_weight=weights)
            reference.update(rows, weights)
        elif action == "merge":
            shard, theirs = program.module(), Reference(pca.half_life, program.features)
            shard.update(rows), theirs.update(rows), reference.merge(theirs)
            pca.merge(shard), twin.merge(shard)
        elif action == "refresh":
            pca.refresh(), twin.refresh()
        elif len(rows):
            spoilt = rows.index_fill(1, torch.tensor(2), torch.inf)
            if pca.skip_invalid:
                pca.update(spoilt)
            else:
                with pytest.raises(ValueError, match="infinity"):
                    pca.update(spoilt)
        if program.choose([False, True]):
            read(pca, rows)
        pca = reloaded(pca, program) if program.choose(range(4)) == 0 else pca
        assert_same_state(pca, twin.state_dict())

    pca.refresh()
    mean, values = reference.moments(pca.scale)
    is_exact = pca.covariance == "full" or program.features < 100
    assert pca.samples_seen == len(reference.rows)
    torch.testing.assert_close(pca.mean.double(), mean, atol=1e-4 * program.unit, rtol=1e-5)
    found = pca.leading_variances[:RANK].double()
    torch.testing.assert_close(found, values[:RANK], atol=0, rtol=2e-4 if is_exact else 5e-3)
    components = pca.components
    identity = torch.eye(pca.rank, dtype=components.dtype)
    torch.testing.assert_close(components @ components.T, identity, atol=1e-4, rtol=0)
    assert copy.deepcopy(pca).rank == pca.rank
