"""The entry point for ranks."""

from ..operators.convert import MatrixLike, as_matrix
from ..operators.precision import without_autocast
from .block_lanczos import MAX_MEMORY
from .chebyshev import Damping
from .criterion import Criterion, Method, Rule
from .result import RankEstimate
from .small import solve_small
from .solve import Settings, solve
from .working import Effort


def estimate_rank(
    A: MatrixLike,
    *,
    atol: float | None = None,
    rtol: float | None = None,
    energy: float | None = None,
    variance: float | None = None,
    rule: Rule = "auto",
    method: Method = "auto",
    degree: int | None = None,
    probes: int | None = None,
    psd: bool | None = None,
    n_samples: int | None = None,
    seed: int = 0,
    damping: Damping = "jackson",
    max_matvecs: int | None = None,
    max_memory: int = MAX_MEMORY,
) -> RankEstimate:
    """Count the singular values of ``A`` above a threshold, which by default is found too.

    Args:
        A: a dense or sparse tensor ``(..., m, n)``, a NumPy array, a SciPy sparse matrix or
            ``LinearOperator``, or an :class:`Operator`.
        atol: count the singular values above this ...
        rtol: ... or above this share of the largest; given both, above the higher threshold.
        energy: the smallest rank that holds this share of the squared Frobenius norm.
        variance: the same for the trace of a covariance. For data it equals ``energy``.
        rule: how to find the threshold when none of those is given. ``"auto"`` takes the lowest
            gap with about a third of the spectrum below it; without one, the knee of a decaying
            spectrum, or rank 0 for a flat one. ``"valley"``, ``"midpoint"``, ``"slope"`` and
            ``"weights"`` read it off the density.
        method: ``"kpm"`` and ``"lanczos"`` sample the density; ``"block"`` is block Lanczos;
            ``"exact"`` is a dense solver; ``"auto"`` takes the quickest trustworthy way.
        degree: of the polynomial for ``"kpm"``; steps for ``"lanczos"`` (both 50) and ``"block"``.
        probes: random vectors for ``"kpm"`` and ``"lanczos"`` (30); the width for ``"block"`` (16).
        psd: whether ``A`` is positive semi-definite, like a covariance. ``None`` finds out.
        n_samples: the samples behind a covariance, so that the zeros which too few of them leave
            aren't taken for the noise.
        seed: of the private random generator.
        damping: ``"jackson"``, ``"sigma"`` or ``None``; for ``"kpm"``.
        max_matvecs: the budget of products for ``"auto"`` and ``"block"``.
        max_memory: the cap, in bytes, on their Krylov basis.

    Example:
        >>> X = torch.randn(2000, 12) @ torch.randn(12, 300) + torch.randn(2000, 300)
        >>> int(sr.estimate_rank(X))
        12
    """
    criterion = Criterion(atol, rtol, energy, variance, rule, n_samples)
    settings = Settings(method, degree, probes, damping, psd, max_matvecs, max_memory)
    matrix = as_matrix(A)
    shape, dtype = matrix.shape, matrix.result_dtype
    with without_autocast(matrix.device):
        if method == "auto" and psd is None and (shortcut := solve_small(matrix, criterion)):
            return RankEstimate(shortcut.solution, shape, dtype, 0, True, shortcut.rank)
        effort = Effort.seeded(seed, matrix.device)
        solution = solve(matrix, criterion, settings, effort)
    return RankEstimate(lambda: solution, shape, dtype, effort.matvecs, criterion.uses_rule)
