"""A scikit-learn transformer on :class:`StreamingPCA`."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from .arguments import Seed
from .extras import needs_extra
from .legacy import upgraded
from .operators.convert import as_tensor, refuse_mask, split_mask
from .rules.criterion import Rule
from .streaming.batches import dense_pieces, piece_rows
from .streaming.missing import with_nan
from .streaming.pca import StreamingPCA

with needs_extra("sklearn"):
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data

__all__ = ["AdaptivePCA"]

_FLOATS = [np.float64, np.float32]
_LEAST_PIECE = 256


def _precision(rows: torch.Tensor) -> torch.dtype:
    """As in scikit-learn, all but float32 is worked on in float64."""
    return torch.float32 if rows.dtype == torch.float32 else torch.float64


class AdaptivePCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """PCA that finds ``n_components_`` by itself, on ``(n_samples, n_features)``, dense or sparse.

    It keeps at least one component, since the next step of a pipeline needs a column; ``rank_``
    is the rank found, which may be 0.

    Args:
        n_components: an integer fixes it, and a float in (0, 1) is the share of variance to keep.
        rule: how it is found if not given. ``"signal"`` keeps all that stand above the noise,
            ``"auto"`` the main components, and ``"numerical"`` all that are not zero.
        scale: bring each column to unit variance first, as ``StandardScaler`` does.
        allow_nan: take NaN and masked entries for missing, in ``fit`` and in ``transform``.
        max_components: the most that it will find.
        whiten: scale each score to unit variance.
        half_life: in samples, for ``partial_fit`` on a stream that changes.
        random_state: an integer or a ``RandomState``, which seeds the private generator.

    Attributes:
        n_components_, rank_, components_, mean_, explained_variance_, explained_variance_ratio_,
        singular_values_, noise_variance_, n_samples_seen_, n_features_in_: as in scikit-learn.
        scale_: what each column is divided by.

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
        max_components: int = 256,
        whiten: bool = False,
        half_life: float | None = None,
        random_state: "Seed | None" = 0,
    ) -> None:
        self.n_components = n_components
        self.rule = rule
        self.scale = scale
        self.allow_nan = allow_nan
        self.max_components = max_components
        self.whiten = whiten
        self.half_life = half_life
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> "AdaptivePCA":
        """Start again from ``X``."""
        return self._learn(X, first=True)

    def partial_fit(self, X: Any, y: Any = None) -> "AdaptivePCA":
        """Learn from more rows; ``n_components_`` may change."""
        return self._learn(X, first=not hasattr(self, "_pca"))

    def transform(self, X: Any) -> NDArray[Any]:
        """Scores ``(n_samples, n_components_)``."""
        check_is_fitted(self)
        rows = self._rows(X, first=False)
        pieces = dense_pieces(rows, _LEAST_PIECE) if rows.layout == torch.strided else [rows]
        scores = [
            self._pca.transform(piece.to(_precision(rows)), rank=self.n_components_)
            for piece in pieces
        ]
        return torch.cat(scores).numpy()

    def inverse_transform(self, X: Any) -> NDArray[Any]:
        """Rows ``(n_samples, n_features)`` from their scores."""
        check_is_fitted(self)
        refuse_mask(X)
        scores = as_tensor(check_array(X, dtype=_FLOATS))
        if scores.shape[1] != self.n_components_:
            raise ValueError(
                f"Expected {self.n_components_} scores a row, but got {scores.shape[1]}."
            )
        return self._pca.inverse_transform(scores, rank=self.n_components_).numpy()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgraded(self, state))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.input_tags.allow_nan = True, self.allow_nan
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def _rows(self, X: Any, first: bool) -> torch.Tensor:
        if self.allow_nan and split_mask(X)[1] is not None:
            X = with_nan(X).numpy()
        refuse_mask(X)
        # An array of other numbers, which may be a memory map, is cast and checked in pieces.
        as_it_is = isinstance(X, np.ndarray) and X.dtype.kind in "biuf"
        finite = "allow-nan" if self.allow_nan else True
        options = {"dtype": None if as_it_is else _FLOATS, "ensure_all_finite": False}
        X = validate_data(self, X, accept_sparse="csr", reset=first, **options)
        for start in range(0, X.shape[0], step := piece_rows(X.shape[1], _LEAST_PIECE)):
            check_array(X[start : start + step], "csr", ensure_all_finite=finite, input_name="X")
        return as_tensor(X)

    def _learn(self, X: Any, first: bool) -> "AdaptivePCA":
        rows = self._rows(X, first)
        pca = self._new_pca(rows) if first else self._pca
        pca.update(rows)
        self._pca: StreamingPCA = pca
        self.rank_, self.n_samples_seen_ = pca.rank, int(pca.samples_seen)
        self.n_components_: int = max(pca.rank, 1)
        kept, trace = pca.eigenvalues[: self.n_components_], float(pca.trace)
        variances, held = kept.to(pca.basis.dtype).numpy(), float(kept.sum())
        self.components_ = pca.basis[: len(kept)].clone().numpy()
        self.mean_: NDArray[Any] = pca.mean.numpy()
        self.scale_ = pca.units.where(pca.units > 0, 1.0).numpy()
        self.explained_variance_ = pca.leading_variances[: len(kept)].numpy()
        self.explained_variance_ratio_ = variances / (max(trace, held) or 1.0)
        self.singular_values_ = np.sqrt(variances * float(pca.weight))
        others = min(pca.num_features, self.n_samples_seen_) - len(kept)
        left_out = (
            max(trace / held - 1, 0.0) * float(self.explained_variance_.sum()) if held else 0.0
        )
        self.noise_variance_ = left_out / others if others > 0 else 0.0
        return self

    def _new_pca(self, rows: torch.Tensor) -> StreamingPCA:
        size = "variance" if isinstance(self.n_components, float | np.floating) else "rank"
        options: dict[str, Any] = (
            {"rule": self.rule} if self.n_components is None else {size: self.n_components}
        )
        return StreamingPCA(
            rows.shape[1],
            scale=self.scale,
            allow_nan=self.allow_nan,
            whiten=self.whiten,
            max_rank=self.max_components,
            half_life=self.half_life,
            seed=self.random_state or 0,
            device="cpu",
            dtype=_precision(rows),
            **options,
        )
