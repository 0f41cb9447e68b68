"""Face recognition in a subspace whose size is measured."""

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from typing import Any, Literal, overload

import torch
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset

from ..arguments import checked_count
from ..frames import are_pictures, as_images
from ..operators.convert import as_tensor
from ..rules.criterion import Rule
from ..streaming.pca import StreamingPCA
from ..streaming.stateful import Stateful
from ..streaming.warnings import silent_on_precision
from .gallery import Gallery

_BATCH = 128
STRANGER = -1
_LARGEST_PIXEL = torch.finfo(torch.float16).max
_UNIT_RANGE, _BYTE_RANGE = 3.0, 16.0  # the largest pixel is under the one, or over the other


class Eigenfaces(Stateful):
    """Reconstruction and recognition of faces; ``forward`` maps images to scores ``(N, rank)``.

    Images are tensors ``(N, C, H, W)``, uint8, uint16 or floats in [0, 1], all of one size. A
    list may also hold pictures as Pillow and OpenCV have them. Only ``fit`` and ``update`` learn.

    Args:
        rank: a fixed number of eigenfaces. ``None`` keeps those above the noise.
        max_rank: the most that are kept.
        variance: keep this share of the variance instead.
        device: of the model; images are moved to it.

    Raises:
        ValueError: if an argument is out of range.

    References:
        Turk and Pentland (1991), with a :class:`StreamingPCA`.

    Example:
        >>> people, labels = torch.rand(5, 1, 16, 12), torch.arange(5).repeat(6)
        >>> model = sr.Eigenfaces().fit(people[labels] + 0.05 * torch.randn(30, 1, 16, 12), labels)
        >>> model.rank, model.predict(people).tolist()
        (4, [0, 1, 2, 3, 4])
    """

    image_shape: Tensor

    def __init__(
        self,
        *,
        rank: int | None = None,
        max_rank: int = 256,
        variance: float | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__(device)
        rank, max_rank = checked_count("rank", rank), checked_count("max_rank", max_rank)
        self._options: dict[str, Any] = {
            "rank": rank,
            "max_rank": rank or max_rank,
            "variance": variance,
        }
        StreamingPCA(rank or 1, **self._options)  # so that a wrong argument fails here
        self.add_state("image_shape", (3,), torch.int64)
        self.pca: StreamingPCA | None = None
        self.gallery: Gallery | None = None

    @property
    def rank(self) -> int:
        """The number of eigenfaces."""
        return self.pca.rank if self.pca is not None else 0

    @property
    def eigenfaces(self) -> Tensor:
        """Orthonormal pictures ``(rank, C, H, W)``."""
        return self._fitted().components.view(self.rank, *self.image_shape.tolist())

    @property
    def mean(self) -> Tensor:
        """The mean face ``(C, H, W)``, in [0, 1]."""
        return self._fitted().mean.view(self.image_shape.tolist())

    def reset(self) -> None:
        """Forget every face. The next may have any size."""
        self.pca = self.gallery = None
        super().reset()

    def fit(self, images: Any, labels: Any = None) -> "Eigenfaces":
        """Start again from ``images``.

        Args:
            images: a tensor ``(N, C, H, W)`` or a list of pictures; or a ``DataLoader``, a dataset
                such as ``ImageFolder``, or any iterable of batches, which then carry the labels.
            labels: integers ``(N,)`` from 0, for a tensor or a list. Without any, nobody is
                enrolled.

        Returns:
            The model.

        Raises:
            ValueError: if there are no images, they differ in size, or the labels don't fit them.
        """
        fresh = Eigenfaces(device=self.image_shape.device, **self._options)
        fresh.update(images, labels)
        fresh._fitted()
        self.pca, self.gallery = fresh.pca, fresh.gallery
        self.to(fresh.image_shape.device).image_shape.copy_(fresh.image_shape)
        return self

    @torch.no_grad()
    def update(self, images: Any, labels: Any = None) -> None:
        """Learn from more images. A new label enrols a new person.

        Args:
            images: as in :meth:`fit`.
            labels: as there.

        Raises:
            ValueError: if the images have another size or range, or the labels don't fit them.
        """
        for batch, names in _batches(images, labels):
            if self.pca is None and batch.device.type != "cpu":
                self.to(batch.device)
            rows = self._rows(batch)
            if names is not None and rows.abs().amax() > _LARGEST_PIXEL:
                raise ValueError("The images exceed what the gallery holds; scale them to [0, 1].")
            if self.pca is None:
                self._build(list(batch.shape[1:]))
            assert self.pca is not None and self.gallery is not None
            self.pca.update(rows)
            if names is not None:
                self.gallery.add(rows, names.to(rows.device))

    def forward(self, images: Any) -> Tensor:
        """Project images on the eigenfaces.

        Args:
            images: a tensor ``(N, C, H, W)``, or a list of pictures.

        Returns:
            Scores ``(N, rank)``.

        Raises:
            ValueError: before any image was learnt, or if these have another size or range.
        """
        return self._fitted().transform(self._rows(as_images(images)))

    def reconstruct(self, images: Any) -> Tensor:
        """The nearest pictures that the eigenfaces span.

        Args:
            images: a tensor ``(N, C, H, W)``, or a list of pictures.

        Returns:
            ``(N, C, H, W)``, in about [0, 1].

        Raises:
            ValueError: before any image was learnt, or if these have another size or range.
        """
        rows = self._fitted().inverse_transform(self(images))
        return rows.view(len(rows), *self.image_shape.tolist())

    @overload
    def predict(
        self, images: Any, *, max_distance: float = ..., return_distance: Literal[False] = ...
    ) -> Tensor: ...
    @overload
    def predict(
        self, images: Any, *, max_distance: float = ..., return_distance: Literal[True]
    ) -> tuple[Tensor, Tensor]: ...
    def predict(
        self, images: Any, *, max_distance: float = math.inf, return_distance: bool = False
    ) -> Tensor | tuple[Tensor, Tensor]:
        """Name the person in each image, by the nearest enrolled one.

        Args:
            images: a tensor ``(N, C, H, W)``, or a list of pictures.
            max_distance: beyond it, a face is a stranger's. Distances run from 0 (the same) to 2.
            return_distance: return those too.

        Returns:
            Labels ``(N,)``, with -1 for a stranger; or those and the distances.

        Raises:
            ValueError: if nobody is enrolled, or the images have another size or range.
        """
        pca, gallery = self._fitted(), self.gallery
        if gallery is None or not len(gallery.labels):
            raise ValueError("Nobody is enrolled; pass labels to fit or update.")
        labels, distances = gallery.match(self._rows(as_images(images)), pca)
        labels = labels.masked_fill(distances > max_distance, STRANGER)
        return (labels, distances) if return_distance else labels

    @property
    def _rule(self) -> Rule:
        """Identity lies far below the main components, so all above the noise are kept."""
        given = self._options["rank"] or self._options["variance"]
        return "auto" if given else "signal"

    def _fitted(self) -> StreamingPCA:
        if self.pca is None:
            raise ValueError("The model has seen no image; call fit with at least one.")
        return self.pca

    def _rows(self, images: Tensor) -> Tensor:
        if self.pca is not None and list(images.shape[1:]) != self.image_shape.tolist():
            raise ValueError(
                f"The model was fitted on images of shape {self.image_shape.tolist()}, but got "
                f"{list(images.shape[1:])}; resize them."
            )
        rows = images.flatten(1).to(self.image_shape.device)
        if self.pca is not None and rows.numel():
            _check_range(rows, self.pca)
        return rows

    def _build(self, shape: list[int]) -> None:
        device, features = self.image_shape.device, math.prod(shape)
        options = {"covariance": "sketch", "every": 1, "dtype": torch.float32, **self._options}
        self.pca = StreamingPCA(features, rule=self._rule, device=device, **options)
        self.pca.warnings = silent_on_precision()
        self.gallery = Gallery(features, device)
        self.image_shape.copy_(self.image_shape.new_tensor(shape))

    def _prepare_load(self, state: Mapping[str, Tensor]) -> None:
        if "image_shape" in state:
            self.pca = self.gallery = None
            if state["image_shape"].any():
                self._build(state["image_shape"].tolist())


def _check_range(rows: Tensor, pca: StreamingPCA) -> None:
    """Any one range of floats works, but a mix of two would match the wrong faces."""
    given = float(rows.detach().abs().amax())
    known = float((pca.running_mean.square() + pca.running_var).amax().sqrt())
    if 0 < min(given, known) <= _UNIT_RANGE and max(given, known) > _BYTE_RANGE:
        raise ValueError(
            f"The model's images reach about {known:.3g}, and these {given:.3g}, with uint8 read "
            "as [0, 1]; divide floats up to 255 by 255, in fit and afterwards."
        )


def _batches(source: Any, labels: Any) -> Iterator[tuple[Tensor, Tensor | None]]:
    if hasattr(source, "shape") or (labels is not None and are_pictures(source)):
        images = as_images(source)
        if len(images):
            yield images, _checked_labels(labels, len(images))
        return
    if labels is not None:
        raise ValueError("labels go with a tensor or a list of images; batches carry their own.")
    if isinstance(source, Dataset):
        source = _in_batches(source)
    if not isinstance(source, Iterable) or isinstance(source, str):
        raise TypeError(f"Expected images, a dataset or a loader, but got {type(source).__name__}.")
    for images, names in map(_with_label, source):
        yield from _batches(as_images(images if isinstance(images, list) else [images]), names)


def _with_label(item: Any) -> tuple[Any, Any]:
    if not isinstance(item, tuple | list):
        return item, None
    return item[0], item[1] if len(item) > 1 else None


def _in_batches(dataset: Any) -> Iterator[tuple[list[Any], list[int] | None]]:
    """A ``DataLoader`` would draw a seed, and fail to under a default device."""
    is_stream = isinstance(dataset, IterableDataset)
    samples = iter(dataset) if is_stream else map(dataset.__getitem__, range(len(dataset)))
    while pairs := [_with_label(sample) for sample in islice(samples, _BATCH)]:
        labels = None if pairs[0][1] is None else [int(label) for _, label in pairs]
        yield [image for image, _ in pairs], labels


def _checked_labels(labels: Any, count: int) -> Tensor | None:
    if labels is None:
        return None
    remedy = f"labels must be {count} integers, one an image; number the people from 0."
    try:
        # By position: a pandas Series would be read by its index.
        checked = (
            as_tensor(labels) if hasattr(labels, "shape") else torch.as_tensor(labels, device="cpu")
        )
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(remedy) from error
    if checked.numel() != count or checked.is_floating_point() or (checked.long() < 0).any():
        raise ValueError(remedy)
    return checked.long().flatten()
