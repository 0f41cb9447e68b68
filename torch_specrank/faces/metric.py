"""How far apart two faces are."""

import torch
from torch import Tensor

from ..operators.factorisations import eigenvectors
from ..operators.precision import hosted, widened
from ..streaming.pca import StreamingPCA

_SHRINKAGE = 0.5
_LEAST_EIGENFACES = 16  # among a few images none may stand out, yet they can be told apart
_SHORTLIST = 32  # images, nearest by their scores, that are compared pixel by pixel
_IMAGES_AT_ONCE = 256
# The viewpoint's squared height, in the mean face's contrast. It is divided by the people times
# their repeated pictures. benchmarks/faces.py set it.
_FIRST_VIEW, _FARTHEST_VIEW = 1e3, 1e6
_LEAST_OUTSIDE = 0.25  # the weight of what a large gallery's eigenfaces leave out, mostly noise
_LEAST_CONTRAST = 1e-3  # a pixel's variance


class FaceMetric:
    """A cosine distance between whole pictures, which plays down what varies within a person.

    Angles about the mean face say little while a few pictures make up that mean. So they are seen
    from a point above it, which sinks as the gallery grows: from far off, an angle is a length.
    """

    def __init__(self, images: Tensor, labels: Tensor, pca: StreamingPCA) -> None:
        spanned = min(int(pca.width), max(int(pca.samples_seen) - 1, 1))
        count = pca.fixed_rank or max(pca.rank, min(spanned, _LEAST_EIGENFACES))
        self._basis, self._mean = pca.basis[:count].to(images.device), pca.mean
        parts = [self._split(part) for part in images.split(_IMAGES_AT_ONCE)]
        self._scores, self._outside = (torch.cat(field) for field in zip(*parts, strict=True))
        self._whitening = _within_person_whitening(self._scores, hosted(labels))
        self._whitened = self._scores @ self._whitening
        people = len(hosted(labels).unique())
        evidence = people * (len(labels) - people)
        self._view = _FIRST_VIEW / evidence if evidence else _FARTHEST_VIEW
        self._outside_weight = (self._view + _LEAST_OUTSIDE) / (self._view + 1)
        contrast = self._mean.var(correction=0).clamp_min(_LEAST_CONTRAST) * len(self._mean)
        self._height = self._view * widened(contrast)

    def nearest(self, rows: Tensor, images: Tensor) -> tuple[Tensor, Tensor]:
        """The index of each row's nearest among the enrolled ``images``, and its distance."""
        scores, outside = self._split(rows)
        whitened = scores @ self._whitening
        inside = whitened @ self._whitened.T + self._height
        own, others = (each.square().sum(1) + self._height for each in (whitened, self._whitened))
        shortlist = (inside / others.sqrt()).topk(min(_SHORTLIST, len(images))).indices
        needed, places = shortlist.unique(return_inverse=True)
        centered = self._centered(rows)
        pixels = [centered @ self._centered(images[at]).T for at in needed.split(_IMAGES_AT_ONCE)]
        beyond = widened(torch.cat(pixels, 1)) - scores @ self._scores[needed].T
        products = inside.gather(1, shortlist) + self._outside_weight * beyond.gather(1, places)
        own = own + self._outside_weight * outside
        others = others + self._outside_weight * self._outside
        lengths = (own[:, None] * others[shortlist]).sqrt()
        cosines, best = (products / lengths).max(1)
        # Stretched to keep their range, and about their scale, from any height.
        small = (1 - cosines).clamp(0, 2)
        distances = small * (1 + self._view) / (1 + self._view * small / 2)
        nearest = shortlist.gather(1, best[:, None])[:, 0]
        return nearest.to(rows.device), distances.float().to(rows.device)

    def _centered(self, rows: Tensor) -> Tensor:
        return rows.to(self._basis.dtype) - self._mean

    def _split(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The scores, and the squared length of what the eigenfaces leave out."""
        centered = self._centered(rows)
        scores = widened(centered @ self._basis.T)
        return scores, (widened(centered.square().sum(1)) - scores.square().sum(1)).clamp_min(0)


def _within_person_whitening(scores: Tensor, labels: Tensor) -> Tensor:
    """Shrinks what varies within one person, such as the light; the steadiest direction stays."""
    _, person, counts = labels.unique(return_inverse=True, return_counts=True)
    means = scores.new_zeros(len(counts), scores.shape[1]).index_add_(0, person, scores)
    within = scores - (means / counts[:, None])[person]
    values, vectors = eigenvectors(within.T @ within)
    # Few images show only some of the ways to vary, so the others keep a typical variance.
    typical = values[values > 1e-9 * values[0]].median() if values[0] > 0 else 1.0
    variances = values.clamp_min(0) + _SHRINKAGE * typical
    whitening: Tensor = vectors * (variances[-1] / variances).sqrt()
    return whitening
