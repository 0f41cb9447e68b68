import pytest
import torch

import torch_specrank as sr
from benchmarks import planted
from tests.helpers import with_spectrum
from tests.rules.test_questions import RULES, decaying


@pytest.mark.parametrize("method", ["auto", "block", "kpm", "lanczos"])
def test_a_knee_is_neither_exact_nor_a_gap(method):
    for A in (decaying(600, 100, 0.7), with_spectrum(torch.arange(1.0, 201) ** -1)):
        words = repr(sr.estimate_rank(A, method=method))
        assert "main components" in words and "no gap" in words and "exact" not in words


def test_a_wide_step_without_a_band_under_it_is_no_gap():
    estimate = sr.estimate_rank(with_spectrum([1e4, *(0.8**k for k in range(99))]))
    assert estimate.gaps[0].rank == 1 and not estimate.has_gap


def test_all_three_ranks_are_given_where_they_differ():
    X = decaying(600, 100, 0.7)
    ranks = {rule: int(sr.estimate_rank(X, rule=rule)) for rule in RULES}
    for rule, question in zip(RULES, ("main", "above the noise", "not zero"), strict=True):
        first, _, rest = repr(sr.estimate_rank(X, rule=rule)).partition("By rule")
        assert question in first and all(f"{name} {rank} " in rest for name, rank in ranks.items())
    assert "By rule" not in repr(sr.estimate_rank(torch.ones(9, 7)))
    assert "By rule" not in repr(sr.estimate_rank(X, method="kpm"))


@pytest.mark.parametrize("method", ["auto", "block", "lanczos"])
def test_advice_is_given_where_it_helps(method):
    X = planted.spiked(120, 500, 3, 3).float()
    mixed = X * torch.tensor([1e3, 500] + [1] * 118)

    def words(A, **options):
        return repr(sr.estimate_rank(A, method=method, **options))

    assert "center=True" in words(X + 9) and "scale=True" in words(mixed)
    assert "scale=True" in words(mixed.T.cov(), n_samples=500)
    assert "n_samples" in words(decaying(600, 100, 0.7).T.cov())
    for quiet in (words(X), words(X + 9, center=True), words(mixed, scale=True)):
        assert "center=" not in quiet and "scale=" not in quiet


def test_the_words_do_not_depend_on_what_becomes_of_the_matrix():
    X = planted.spiked(30, 200, 3, 3) + 9
    estimate, expected = sr.estimate_rank(X), repr(sr.estimate_rank(X))
    X.zero_()
    assert repr(estimate) == expected
