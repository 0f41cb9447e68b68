"""Enrolled images, and matching against them."""

from collections.abc import Mapping

import torch
import torch.nn.functional as F
from torch import Tensor

from ..operators.precision import without_autocast
from ..streaming.pca import StreamingPCA
from ..streaming.state import Stateful

_SHRINKAGE = 0.5


class Gallery(Stateful):
    """Keeps pixels, not scores: the eigenfaces go on changing as people are enrolled."""

    images: Tensor
    labels: Tensor

    def __init__(self, features: int, device: torch.device) -> None:
        super().__init__(device)
        self._resize(0, features)
        self._prepared: tuple[tuple[int, int, torch.device], Tensor, Tensor] | None = None

    def _resize(self, count: int, features: int) -> None:
        self.add_state("images", (count, features), torch.float16)
        self.add_state("labels", (count,), torch.int64)

    def _prepare_load(self, state: Mapping[str, Tensor]) -> None:
        if "images" in state:
            self._resize(*state["images"].shape)

    def add(self, rows: Tensor, labels: Tensor) -> None:
        with torch.inference_mode(False), without_autocast(rows.device):
            self.images = torch.cat([self.images, rows.half()])
            self.labels = torch.cat([self.labels, labels])

    @torch.no_grad()
    def match(self, rows: Tensor, pca: StreamingPCA) -> tuple[Tensor, Tensor]:
        """The nearest image's label and cosine distance, after within-person whitening."""
        with without_autocast(rows.device):
            version = (int(pca.samples_seen), len(self.labels), rows.device)
            if self._prepared is None or self._prepared[0] != version:
                scores = torch.cat([self._scores(part, pca) for part in self.images.split(256)])
                whitening = _within_person_whitening(scores, self.labels)
                self._prepared = (version, whitening, F.normalize(scores @ whitening))
            _, whitening, enrolled = self._prepared
            similarity, nearest = (
                F.normalize(self._scores(rows, pca) @ whitening) @ enrolled.T
            ).max(1)
        return self.labels[nearest], (1 - similarity).clamp(0, 2).float()

    @staticmethod
    def _scores(rows: Tensor, pca: StreamingPCA) -> Tensor:
        # Among a few images no eigenface may stand out, yet they can be told apart.
        spanned = min(int(pca.width), max(int(pca.samples_seen) - 1, 1))
        basis = pca.basis[: pca.fixed_rank or max(pca.rank, min(spanned, 16))]
        return ((rows.to(basis.dtype) - pca.mean) @ basis.T).double()


def _within_person_whitening(scores: Tensor, labels: Tensor) -> Tensor:
    """Plays down what varies within one person, such as the light."""
    _, person, counts = labels.unique(return_inverse=True, return_counts=True)
    means = scores.new_zeros(len(counts), scores.shape[1]).index_add_(0, person, scores)
    within = scores - (means / counts[:, None])[person]
    values, vectors = torch.linalg.eigh(within.T @ within)
    # Few images show only some of the ways to vary, so the others keep a typical variance.
    typical = values[values > 1e-9 * values[-1]].median() if values[-1] > 0 else 1.0
    whitening: Tensor = vectors * (values.clamp_min(0) + _SHRINKAGE * typical).rsqrt()
    return whitening
