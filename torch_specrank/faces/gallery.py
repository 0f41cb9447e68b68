"""Enrolled images, and matching against them."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..operators.precision import without_autocast
from ..streaming.pca import StreamingPCA
from ..streaming.stateful import Stateful
from .metric import FaceMetric


class Gallery(Stateful):
    """Keeps pixels, not scores: the eigenfaces go on changing as people are enrolled."""

    images: Tensor
    labels: Tensor

    def __init__(self, features: int, device: torch.device) -> None:
        super().__init__(device)
        self._resize(0, features)
        self._prepared: tuple[tuple[int, int, torch.device], FaceMetric] | None = None

    def reset(self) -> None:
        self._resize(0, self.images.shape[1])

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

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_prepared": None}

    @torch.no_grad()
    def match(self, rows: Tensor, pca: StreamingPCA) -> tuple[Tensor, Tensor]:
        """The nearest image's label, and its distance from 0 to 2."""
        with without_autocast(rows.device):
            version = (int(pca.samples_seen), len(self.labels), rows.device)
            if self._prepared is None or self._prepared[0] != version:
                self._prepared = (version, FaceMetric(self.images, self.labels, pca))
            nearest, distances = self._prepared[1].nearest(rows, self.images)
        return self.labels[nearest], distances
