"""A scikit-learn transformer on :class:`StreamingPCA`."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from .arguments import Seed
from .extras import needs_extra
from .operators.convert import as_tensor, refuse_mask
from .rules.criterion import Rule
from .streaming.pca import StreamingPCA

with needs_extra("sklearn"):
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data

__all__ = ["AdaptivePCA"]

_FLOATS = [np.float64, np.float32]


class AdaptivePCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """PCA that finds ``n_components_`` by itself, on ``(n_samples, n_features)``, dense or sparse.

    It keeps at least one component, since the next step of a pipeline needs a column; ``rank_``
    is the rank found, which may be 0.

    Args:
        n_components: an integer fixes it, and a float in (0, 1) is the share of variance to keep.
        rule: how it is found if not given. ``"signal"`` keeps all that stand above the noise,
            ``"auto"`` the main components, and ``"numerical"`` all that are not zero.
        scale: bring each column to unit variance first, as ``StandardScaler`` does.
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
        max_components: int = 256,
        whiten: bool = False,
        half_life: float | None = None,
        random_state: "Seed | None" = 0,
    ) -> None:
        self.n_components = n_components
        self.rule = rule
        self.scale = scale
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
        return self._pca.transform(self._rows(X, first=False), rank=self.n_components_).numpy()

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
        # A format 1 model was fitted by what is now called "auto", and goes on by it.
        super().__setstate__({"rule": "auto", "scale": False, **state})
        if hasattr(self, "mean_") and not hasattr(self, "scale_"):
            self.scale_ = np.ones_like(self.mean_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def _rows(self, X: Any, first: bool) -> torch.Tensor:
        refuse_mask(X)
        return as_tensor(validate_data(self, X, accept_sparse="csr", dtype=_FLOATS, reset=first))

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
            whiten=self.whiten,
            max_rank=self.max_components,
            half_life=self.half_life,
            seed=self.random_state or 0,
            device="cpu",
            dtype=rows.dtype,
            **options,
        )
