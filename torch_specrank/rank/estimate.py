"""The entry point for ranks."""

from ..arguments import Seed
from ..density.chebyshev import Damping
from ..density.krylov import MAX_MEMORY
from ..operators.columns import prepared
from ..operators.convert import MatrixLike
from ..operators.hermitian import SolverContext
from ..operators.missing import Pairwise
from ..operators.precision import full_precision
from ..rules.criterion import Criterion, Rule
from .autocorrelated import neighbour_test, solve_autocorrelated
from .result import RankEstimate
from .strategy import Method, Settings, solve


def estimate_rank(
    A: MatrixLike,
    *,
    atol: float | None = None,
    rtol: float | None = None,
    energy: float | None = None,
    variance: float | None = None,
    rule: Rule = "auto",
    center: bool = False,
    scale: bool = False,
    allow_nan: bool = False,
    autocorrelated: bool = False,
    method: Method = "auto",
    degree: int | None = None,
    probes: int | None = None,
    psd: bool | None = None,
    n_samples: int | None = None,
    seed: Seed = 0,
    damping: Damping = "jackson",
    max_matvecs: int | None = None,
    max_memory: int = MAX_MEMORY,
) -> RankEstimate:
    """Count the singular values of ``A`` above a threshold, which by default is found too.

    Args:
        A: a dense or sparse tensor ``(..., m, n)``, a NumPy array, a DataFrame, a SciPy sparse
            matrix or ``LinearOperator``, or an :class:`Operator`. Rows are samples.
        atol: count the singular values above this ...
        rtol: ... or above this share of the largest; given both, above the higher threshold.
        energy: the smallest rank that holds this share of the squared Frobenius norm.
        variance: the same for the trace of a covariance. For data it equals ``energy``.
        rule: the question, when none of those is given. ``"auto"`` counts the main components,
            ``"signal"`` all that stand above the noise, and ``"numerical"`` all that are not zero.
            ``"valley"``, ``"midpoint"``, ``"slope"`` and ``"weights"`` are the paper's thresholds.
        center: subtract the column means first.
        scale: bring the columns to unit variance; a covariance becomes its correlation matrix.
        allow_nan: take NaN and masked entries for missing. None of these three copies ``A``.
        autocorrelated: the rows are a time series, whose neighbours are alike. The rules then count
            only as many independent rows as they are worth.
        method: ``"kpm"`` and ``"lanczos"`` sample the density; ``"block"`` is block Lanczos;
            ``"exact"`` is a dense solver; ``"auto"`` takes the quickest trustworthy way.
        degree: of the polynomial for ``"kpm"``; steps for ``"lanczos"`` and ``"block"``. Given one,
            the first two are the paper's algorithms, at a fixed cost. Without one, they deflate
            the strong components and raise the degree until the count settles.
        probes: random vectors for ``"kpm"`` and ``"lanczos"`` (30); the width for ``"block"`` (16).
        psd: whether ``A`` is positive semi-definite, like a covariance. ``None`` finds out.
        n_samples: the samples behind a covariance. With them it gets the rank of its data.
        seed: of the private random generator.
        damping: ``"jackson"``, ``"sigma"`` or ``None``; for ``"kpm"``.
        max_matvecs: the budget of products, unless ``degree`` fixes them.
        max_memory: the cap, in bytes, on the Krylov basis.

    Returns:
        A :class:`RankEstimate`, whose ``int()`` is the rank.

    Raises:
        ValueError: if ``A`` is empty or not finite, an argument is out of range, or two thresholds
            contradict each other.
        TypeError: if ``A`` is of no such kind, or holds no numbers.

    References:
        Ubaru, Saad and Seghouane (2017) for the counts and the four thresholds. The named rules
        draw on Gavish and Donoho (2014), Braeken and van Assen (2017), and Dobriban and Owen
        (2019).

    Example:
        >>> X = torch.randn(2000, 12) @ torch.randn(12, 300) + torch.randn(2000, 300)
        >>> int(sr.estimate_rank(X))
        12
    """
    criterion = Criterion(atol, rtol, energy, variance, rule, n_samples)
    settings = Settings(method, degree, probes, damping, psd, max_matvecs, max_memory)
    matrix = prepared(A, center, scale, allow_nan, psd, lift=criterion.seeks_gap)
    context = SolverContext(seed, matrix.device)
    with full_precision(matrix.device):
        solver = solve_autocorrelated if autocorrelated and criterion.seeks_gap else solve
        solution = solver(matrix, criterion, settings, context)
    may_advise = criterion.seeks_gap and not autocorrelated and solution.scale.powers[0] == 2
    is_uncertain = isinstance(matrix, Pairwise) and matrix.is_uncertain
    whole = (solution.spectra[0].is_whole or solution.sharper is not None) and not is_uncertain
    return RankEstimate(
        solution,
        criterion.question,
        matrix.batch_shape,
        matrix.result_dtype,
        context.matvecs,
        whole,
        matrix.result_device,
        neighbour_test(matrix) if may_advise else None,
    )
