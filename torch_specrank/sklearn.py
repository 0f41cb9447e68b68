"""A scikit-learn transformer on :class:`.StreamingPCA`."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from .arguments import Seed
from .extras import needs_extra
from .legacy import upgraded
from .operators.convert import as_tensor, refuse_anndata, refuse_mask, split_mask
from .rules.criterion import Rule
from .streaming.batches import (
    InvalidBatchError,
    checked_weights,
    dense_pieces,
    is_on_disk,
    norm,
    row_slices,
)
from .streaming.covariance.sketch import is_affordable
from .streaming.estimation import FEW_FEATURES, MOST_DENSE, MOST_FULL
from .streaming.module import current_state
from .streaming.pca import StreamingPCA
from .streaming.preprocessing.missing import log_likelihood, with_nan
from .streaming.warnings import StreamWarnings

with needs_extra("sklearn"):
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data

__all__ = ["AdaptivePCA"]

_FLOATS = [np.float64, np.float32]
# Multiplications for sparse rows, which a sketch would leave sparse; and if it would have to guess.
_MOST_DENSIFIED = (1e10, 1e12)
_RESULTS = (
    *("rank_", "n_components_", "components_", "mean_", "scale_", "singular_values_"),
    *("explained_variance_", "explained_variance_ratio_", "noise_variance_"),
)
_WARNINGS: dict[str, str | None] = {
    "cap": "The rank has reached max_components={max_rank}; raise max_components to find more.",
    "guessed rank": (
        "There are too many features to hold their covariance, so the noise level is a guess, and "
        "n_components_ may be well off; give n_components, or rule='auto'."
    ),
}


def _precision(rows: Any) -> torch.dtype:
    """As in scikit-learn, all but float32 is worked on in float64."""
    is_single = rows.dtype == (torch.float32 if isinstance(rows, torch.Tensor) else np.float32)
    return torch.float32 if is_single else torch.float64


def _exact_form(rows: int, features: int, is_sparse: bool, reads_all: bool) -> str:
    """The form of the covariance that solves the smaller Gram matrix, if either can."""
    if features > max(2 * rows, FEW_FEATURES) and is_affordable(rows, features):
        return "sketch"
    if is_sparse and rows * features**2 > _MOST_DENSIFIED[reads_all]:
        return "sketch"
    if features <= (MOST_FULL if reads_all else MOST_DENSE):
        return "full"
    return "sketch" if is_affordable(rows, features) else "auto"


def _weights(sample_weight: Any, rows: int) -> torch.Tensor | None:
    if sample_weight is None:
        return None
    given = np.asarray(sample_weight)
    weights = checked_weights(np.full(rows, given) if given.ndim == 0 else given, rows)
    if not weights.any():
        raise ValueError("Every sample_weight is zero; give some row a weight.")
    return weights.long() if (weights % 1 == 0).all() and weights.sum() < 2**53 else weights


class AdaptivePCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """PCA that finds ``n_components_`` by itself, on ``(n_samples, n_features)``, dense or sparse.

    It keeps at least one component, since the next step of a pipeline needs a column; ``rank_``
    is the rank found, which may be 0. ``fit`` is exact up to 2,048 features or samples. ``X`` may
    be an array on disk, such as h5py's or zarr's, which is read in slices.

    Args:
        n_components: an integer fixes it, and a float in (0, 1) is the share of variance to keep.
        rule: how it is found if not given. ``"signal"`` keeps all that stand above the noise,
            ``"auto"`` the main components, and ``"numerical"`` all that are not zero.
        scale: bring each column to unit variance first, as ``StandardScaler`` does.
        allow_nan: take NaN and masked entries for missing, in ``fit`` and in ``transform``.
        robust: don't learn from outlying rows and cells, unless they last and are a new normal.
        autocorrelated: the rows are a time series, so count only what they are worth.
        max_components: the most that it will find.
        whiten: scale each score to unit variance.
        half_life: in samples, for ``partial_fit`` on a stream that changes.
        random_state: an integer or a ``RandomState``, which seeds the private generator.

    Attributes:
        n_components_: the number that are kept.
        rank_: the rank that was found.
        components_: orthonormal rows ``(n_components_, n_features)``.
        mean_: of each column.
        scale_: what each column is divided by.
        explained_variance_: along each component.
        explained_variance_ratio_: its share of the total.
        singular_values_: of the centred rows.
        noise_variance_: the mean variance of the directions that are left out.
        n_samples_seen_: the rows so far.
        n_features_in_: their width.

    Raises:
        ValueError: in :meth:`fit`, if an argument is out of range.

    References:
        The rank is that of :func:`~torch_specrank.estimate_rank`, and the likelihood that of
        Tipping and Bishop (1999).

    Example:
        >>> from torch_specrank.sklearn import AdaptivePCA
        >>> X = (torch.randn(500, 4) @ torch.randn(4, 40) + 0.1 * torch.randn(500, 40)).numpy()
        >>> AdaptivePCA().fit_transform(X).shape
        (500, 4)
    """

    def __init__(
        self,
        n_components: float | None = None,
        *,
        rule: Rule = "signal",
        scale: bool = False,
        allow_nan: bool = False,
        robust: bool = False,
        autocorrelated: bool = False,
        max_components: int = 256,
        whiten: bool = False,
        half_life: float | None = None,
        random_state: "Seed | None" = 0,
    ) -> None:
        self.n_components = n_components
        self.rule = rule
        self.scale = scale
        self.allow_nan = allow_nan
        self.robust = robust
        self.autocorrelated = autocorrelated
        self.max_components = max_components
        self.whiten = whiten
        self.half_life = half_life
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> "AdaptivePCA":
        """Start again from ``X``.

        Args:
            X: ``(n_samples, n_features)``.
            y: ignored.
            sample_weight: one for each row. Whole numbers count its repeats.

        Returns:
            The estimator.

        Raises:
            ValueError: if ``X`` is not finite, or every weight is zero.
        """
        rows = self._rows(X, first=True)
        is_sparse = isinstance(rows, torch.Tensor) and rows.layout != torch.strided
        form = _exact_form(rows.shape[0], rows.shape[1], is_sparse, self.n_components is None)
        method = "auto" if form == "full" and rows.shape[1] > MOST_DENSE else "exact"
        pca = self._new_pca(_precision(rows), covariance=form, method=method)
        self._learn(pca, rows, sample_weight)
        pca.refresh()
        pca.method = "auto"  # for any partial_fit
        self._publish()
        return self

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> "AdaptivePCA":
        """Learn from more rows. ``n_components_`` may change, and so may most parameters.

        ``scale``, ``half_life``, ``robust`` and ``autocorrelated`` may not. The attributes are
        computed when they are next read.

        Args:
            X: ``(n_samples, n_features)``.
            y: ignored.
            sample_weight: as in :meth:`fit`.

        Returns:
            The estimator.

        Raises:
            ValueError: as :meth:`fit` does, or if the features or one of those four have changed.
        """
        first = not hasattr(self, "_pca")
        rows = self._rows(X, first)
        pca = self._new_pca(_precision(rows)) if first else self._pca
        if not first and self._made_with != self._arguments():
            pca = self._new_pca(pca.basis.dtype, covariance=pca.covariance)
            pca.merge(self._pca)
        self._learn(pca, rows, sample_weight)
        return self

    def transform(self, X: Any) -> NDArray[Any]:
        """Project rows on the components.

        Args:
            X: ``(n_samples, n_features)``.

        Returns:
            Scores ``(n_samples, n_components_)``.

        Raises:
            NotFittedError: before any fit.
            ValueError: if ``X`` has other features, or is not finite.
        """
        scores = [
            self._pca.transform(piece.to(_precision(piece)), rank=self.n_components_)
            for piece in self._pieces(X, keeps_sparse=True)
        ]
        return torch.cat(scores).numpy()

    def score_samples(self, X: Any) -> NDArray[Any]:
        """Each row's log-likelihood under probabilistic PCA; with NaN, of its other entries.

        Args:
            X: ``(n_samples, n_features)``.

        Returns:
            ``(n_samples,)``.

        Raises:
            NotFittedError: before any fit.
            ValueError: if ``X`` has other features, or is not finite.
        """
        check_is_fitted(self)
        fitted = (self.mean_, self.scale_, self.components_, self.explained_variance_)
        mean, scale, components, variances = (as_tensor(each).double() for each in fitted)
        # With every component, any noise up to the least variance gives the same model.
        noise = self.noise_variance_ if len(variances) < len(mean) else float(variances[-1])
        noise = max(noise, torch.finfo(torch.float64).eps * float(variances[0]), 1e-200)
        scores = [
            log_likelihood((piece - mean) / scale, components, variances, noise)
            - (scale.log() * ~piece.isnan()).sum(-1)
            for piece in self._pieces(X, keeps_sparse=False)
        ]
        return torch.cat(scores).numpy()

    def score(self, X: Any, y: Any = None) -> float:
        """How likely the rows are.

        Args:
            X: ``(n_samples, n_features)``.
            y: ignored.

        Returns:
            The mean of :meth:`score_samples`.

        Raises:
            NotFittedError: before any fit.
            ValueError: if ``X`` has other features, or is not finite.
        """
        return float(self.score_samples(X).mean())

    def inverse_transform(self, X: Any) -> NDArray[Any]:
        """The rows that scores stand for.

        Args:
            X: scores ``(n_samples, n_components_)``.

        Returns:
            ``(n_samples, n_features)``.

        Raises:
            NotFittedError: before any fit.
            ValueError: if the scores have another width.
        """
        check_is_fitted(self)
        refuse_mask(X)
        scores = as_tensor(check_array(X, dtype=_FLOATS))
        if scores.shape[1] != self.n_components_:
            raise ValueError(
                f"Expected {self.n_components_} scores a row, but got {scores.shape[1]}."
            )
        return self._pca.inverse_transform(scores, rank=self.n_components_).numpy()

    def __getattr__(self, name: str) -> Any:
        if name not in _RESULTS or "_pca" not in vars(self):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        self._publish()
        return vars(self)[name]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgraded(self, state))
        if "_pca" in state:
            self._pca.warnings = StreamWarnings(dict(_WARNINGS))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.input_tags.allow_nan = True, self.allow_nan
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def _rows(self, X: Any, first: bool) -> Any:
        """A tensor, or an array that stays on disk."""
        refuse_anndata(X)
        if is_on_disk(X) and len(X.shape) == 2 and 0 not in X.shape:
            return validate_data(self, X, skip_check_array=True, reset=first)
        if self.allow_nan and split_mask(X)[1] is not None:
            X = with_nan(X).numpy()
        refuse_mask(X)
        # An array of other numbers, which may be a memory map, is cast and checked in pieces.
        as_it_is = isinstance(X, np.ndarray) and X.dtype.kind in "biuf"
        options = {"dtype": None if as_it_is else _FLOATS, "ensure_all_finite": False}
        X = validate_data(self, X, accept_sparse="csr", reset=first, **options)
        return as_tensor(X)

    def _require_finite(self, rows: torch.Tensor) -> None:
        """With scikit-learn's own error."""
        if not norm(rows, self.allow_nan).isfinite():
            finite = "allow-nan" if self.allow_nan else True
            for piece in dense_pieces(rows):
                check_array(piece.numpy(), ensure_all_finite=finite, input_name="X")

    def _pieces(self, X: Any, keeps_sparse: bool) -> Iterator[torch.Tensor]:
        check_is_fitted(self)
        rows = self._rows(X, first=False)
        if not isinstance(rows, torch.Tensor):
            for part in row_slices(rows):
                yield from self._pieces(rows[part], keeps_sparse)
            return
        self._require_finite(rows)
        if keeps_sparse and rows.layout != torch.strided:
            yield rows
        else:
            yield from dense_pieces(rows)

    def _arguments(self) -> dict[str, Any]:
        """All but the seed, which a ``RandomState`` changes by itself."""
        return {k: v for k, v in self.get_params().items() if k != "random_state"}

    def _learn(self, pca: StreamingPCA, rows: Any, sample_weight: Any) -> None:
        try:
            pca.update(rows, sample_weight=_weights(sample_weight, rows.shape[0]))
        except InvalidBatchError as error:
            if isinstance(rows, torch.Tensor):
                self._require_finite(rows)
            raise ValueError(
                "X holds NaN, infinity, complex numbers or values whose squares overflow; "
                "clean it, or pass allow_nan=True if NaN means missing."
            ) from error
        self._pca: StreamingPCA = pca
        self._made_with: dict[str, Any] = self._arguments()
        self.n_samples_seen_ = int(pca.samples_seen)
        for name in _RESULTS:
            self.__dict__.pop(name, None)

    def _publish(self) -> None:
        pca, state = self._pca, current_state(self._pca)
        self.rank_ = pca.rank
        self.n_components_: int = max(self.rank_, 1)
        kept, trace = state.eigenvalues[: self.n_components_], float(state.trace)
        variances, held = kept.to(pca.basis.dtype).numpy(), float(kept.sum())
        self.components_ = state.basis[: len(kept)].clone().numpy()
        self.mean_: NDArray[Any] = pca.mean.numpy()
        self.scale_ = pca.units.where(pca.units > 0, 1.0).numpy()
        self.explained_variance_ = pca.leading_variances[: len(kept)].numpy()
        self.explained_variance_ratio_ = variances / (max(trace, held) or 1.0)
        self.singular_values_ = np.sqrt(variances * float(state.weight))
        others = min(pca.num_features, self.n_samples_seen_) - len(kept)
        left_out = (
            max(trace / held - 1, 0.0) * float(self.explained_variance_.sum()) if held else 0.0
        )
        self.noise_variance_ = left_out / others if others > 0 else 0.0

    def _new_pca(self, dtype: torch.dtype, **form: Any) -> StreamingPCA:
        size = "variance" if isinstance(self.n_components, float | np.floating) else "rank"
        options: dict[str, Any] = (
            {"rule": self.rule} if self.n_components is None else {size: self.n_components}
        )
        pca = StreamingPCA(
            self.n_features_in_,
            scale=self.scale,
            allow_nan=self.allow_nan,
            robust=self.robust,
            autocorrelated=self.autocorrelated,
            whiten=self.whiten,
            max_rank=self.max_components,
            half_life=self.half_life,
            seed=self.random_state or 0,
            device="cpu",
            dtype=dtype,
            **options,
            **form,
        )
        pca.warnings = StreamWarnings(dict(_WARNINGS))
        return pca
