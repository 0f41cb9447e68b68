"""A model's outputs without their padding, and how much each varies between samples."""

from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..layers.calibration import named_tensors
from ..layers.padding import Tokens
from ..operators.precision import compute_dtype, hosted

_CONSTANT = 1e-10  # of the energy; a variance under it is rounding
_LEAST_LENGTH = 1e-6  # a shorter gradient in the logits is rounding
_PIECES, _SMALL = 16, 2**16


@dataclass
class Output:
    """One tensor that the model returned, with the samples first."""

    values: Tensor
    #: Which of the leading places are not padding.
    real: Tensor | None
    #: If so, the last dimension is over words or classes, and only its softmax counts.
    is_logits: bool = False

    def rows(self) -> Tensor:
        values = self.values if self.real is None else self.values[self.real]
        return values.reshape(-1, values.shape[-1])

    def length(self) -> int:
        """The most real tokens in a sample, or 0 if it has none."""
        if self.values.ndim != 3:
            return 0
        return self.values.shape[1] if self.real is None else int(self.real.sum(1).max())

    def degrees_of_freedom(self) -> int:
        """Of one sample. Probabilities add up to 1."""
        return self.values.shape[1:].numel() - self.is_logits

    def entries(self) -> Tensor:
        """Logits become the roots of their probabilities.

        The distance of those is Hellinger's, and its square is about half the KL divergence.
        """
        rows = self.rows()
        return (_roots(rows) if self.is_logits else rows.to(compute_dtype(rows.dtype))).flatten()

    def random_gradient(self, seed: int) -> tuple[Tensor, Tensor]:
        """Its rows, and the gradient in them of the ``entries`` times random signs.

        A classifier's samples each get a length of 1/2, as if it were wholly unsure of them. It is
        sure of nearly all, so the few others would otherwise decide alone.
        """
        rows = self.rows()
        signs = torch.empty(rows.shape, dtype=compute_dtype(rows.dtype), device=rows.device)
        signs.bernoulli_(0.5, generator=torch.Generator(rows.device).manual_seed(seed))
        signs.mul_(2).sub_(1)
        if self.is_logits:  # autograd would hold twice as many copies
            roots = _roots(rows.detach())
            total = signs.mul_(roots).sum(1, keepdim=True)
            signs.addcmul_(roots.square_(), total, value=-1).mul_(0.5)
            if self.values.ndim == 2:
                signs.div_(2 * signs.norm(dim=1, keepdim=True).clamp_min(_LEAST_LENGTH))
        return rows, signs

    def aligned(self) -> tuple[Tensor, Tensor]:
        """The values, with each sample's real tokens first, and whether each counts."""
        values = self.values.detach()
        if self.real is None:
            return values, torch.ones((), dtype=torch.bool, device=values.device)
        if self.real.ndim == 1:
            return Output(values[self.real], None).aligned()
        real, order = self.real.int().sort(dim=1, descending=True, stable=True)
        values = values[torch.arange(len(values), device=values.device)[:, None], order]
        real = real.bool().view(*real.shape, *[1] * (values.ndim - 2))
        return values.where(real, 0), real


def _roots(logits: Tensor) -> Tensor:
    logs = logits.log_softmax(-1, dtype=compute_dtype(logits.dtype))
    return (logs / 2 if logs.requires_grad else logs.div_(2)).exp_()


def in_pieces(rows: Tensor) -> tuple[Tensor, ...]:
    """So that what is computed from each piece is small beside the whole."""
    return rows.chunk(_PIECES) if rows.numel() > _SMALL else (rows,)


class LogitRule:
    """Whether an output is logits, if the user has not said so: by its name and its width."""

    def __init__(self, model: nn.Module, given: bool | None) -> None:
        self._given = given
        self._words, self._classes = set[Any](), set[Any]()
        configs = [vars(module).get("config") for module in model.modules()]
        for config in configs:
            self._words.add(getattr(config, "vocab_size", None))
            if getattr(config, "problem_type", None) in (None, "single_label_classification"):
                self._classes.add(getattr(config, "num_labels", None))
        if tables := [m.weight.shape for m in model.modules() if isinstance(m, nn.Embedding)]:
            words, width = max(tables)
            self._words |= {words} - {width}

    def __call__(self, name: str, values: Tensor) -> bool:
        if not values.ndim or values.shape[-1] < 2 or self._given is not None:
            return bool(self._given and values.ndim and values.shape[-1] > 1)
        last = name.rpartition(".")[2]
        if last.endswith(("start_logits", "end_logits")):  # one number for each token
            return False
        if last.endswith("logits"):
            return values.ndim in (2, 3) and values.shape[-1] in self._words | self._classes
        widths = {2: self._classes, 3: self._words}.get(values.ndim, set())
        return (not last or last.isdigit()) and values.shape[-1] in widths


def is_one_sample(output: Output, batch: Any) -> bool:
    """Whether the model was called without a batch dimension, as torch's layers allow."""
    inputs = [value for _, value in named_tensors(batch) if value.ndim]
    if output.real is not None or not inputs or not inputs[0].is_floating_point():
        return False
    return inputs[0].ndim == 1 or len(output.values) not in {
        size for value in inputs for size in value.shape[:2]
    }


def outputs_of(result: Any, tokens: Tokens, is_logits: LogitRule) -> dict[str, Output]:
    """The float tensors in what a model returned, less its loss and its cache."""
    floats = {
        name: torch.view_as_real(value) if value.is_complex() else value
        for name, value in named_tensors(result)
        if (value.is_floating_point() or value.is_complex()) and value.numel()
    }
    wanted = {
        name: value
        for name, value in floats.items()
        if value.ndim and "past_key_values" not in name
    }
    return {
        name: _output(name, value, tokens, is_logits(name, value))
        for name, value in (wanted or floats).items()
    }


def _output(name: str, values: Tensor, tokens: Tokens, is_logits: bool) -> Output:
    # A pooled output may be as wide as the batch is long, so only logits are one number a token.
    is_flat = values.ndim == 2 and (is_logits or "logits" not in name)
    real = None if is_flat else tokens.mask(values.shape[:2])
    if real is None and values.ndim == 2:
        real = tokens.mask(values.shape[:1])
    if not is_flat and values.shape[:2] in tokens.time_first:
        values, real = values.transpose(0, 1), None if real is None else real.T
    real = None if real is None else real.to(values.device)
    return Output(torch.atleast_1d(values), real, is_logits)


class _Sums:
    """The count and the sum at each place of a sample. Samples may differ in size."""

    def __init__(self) -> None:
        self.sums: Tensor | None = None

    def add(self, values: Tensor, real: Tensor) -> None:
        counts = real.expand(values.shape).sum(0, dtype=torch.float64)
        new = torch.stack([counts, values.sum(0, dtype=torch.float64)])
        if self.sums is not None:
            shape = list(map(max, new.shape, self.sums.shape))
            new = _padded(new, shape) + _padded(self.sums, shape)
        self.sums = new

    def energy_of_mean(self) -> float:
        assert self.sums is not None
        return float((self.sums[1].square() / self.sums[0].clamp_min(1)).sum())


def _padded(values: Tensor, shape: list[int]) -> Tensor:
    missing = [want - have for want, have in zip(shape, values.shape, strict=True)]
    return F.pad(values, [side for count in reversed(missing) for side in (0, count)])


class Spread:
    """How much one output varies between the samples of all batches.

    A constant part would make any error look small, so each place's mean is taken off.
    """

    def __init__(self) -> None:
        self.entries, self._energy = 0, 0.0
        self._samples: dict[int, _Sums] = {}  # by their number of dimensions

    def add(self, output: Output) -> None:
        values, real = map(hosted, output.aligned())
        self.entries += int(real.expand(values.shape).sum())
        self._energy += float(torch.linalg.vector_norm(values, dtype=torch.float64)) ** 2
        self._samples.setdefault(values.ndim, _Sums()).add(values, real)

    def variance(self) -> float:
        """Per entry. An output that doesn't vary is measured against its size."""
        varying = self._energy - sum(sums.energy_of_mean() for sums in self._samples.values())
        is_constant = varying <= _CONSTANT * self._energy
        return (self._energy or 1.0 if is_constant else varying) / max(self.entries, 1)
