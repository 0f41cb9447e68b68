"""What a few training steps show about a pair of factors. No dense gradient is formed."""

from itertools import count
from typing import Any, NamedTuple, cast
from weakref import WeakValueDictionary

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from ..layers.activations import features_last
from ..layers.adapters import Adapter
from ..layers.low_rank import LowRank, LowRankConv
from ..operators.factorisations import orthonormal_columns
from ..operators.gram import summed
from ..operators.hermitian import SolverContext
from ..operators.precision import without_autocast

Factors = LowRank | Adapter
_SKETCHED_OUTPUTS = 64
_KEYS = count()
_BY_KEY: "WeakValueDictionary[int, GradientSums]" = WeakValueDictionary()


def rank_cost(layer: Factors) -> int:
    """Parameters a rank."""
    return len(layer.up) + layer.fan_in


class GradientStatistics(NamedTuple):
    """Sums over rows, of a layer's input ``x`` and the gradient ``g`` of its output."""

    #: ``(outputs, rank + k)``, orthonormal: the span ``Q`` of ``up``, and random directions ``Ω``.
    basis: Tensor
    #: ``(2, k, fan_in)``: ``Σ Ωᵀg xᵀ`` of the even and the odd steps, which sketches the gradient
    #: that a dense weight would have.
    sketches: Tensor
    #: The second moments of the bottleneck's activity ``down @ x``, and of ``basisᵀ g``.
    activity: Tensor
    sensitivity: Tensor
    rows: Tensor
    #: The last two of the first call alone, in which the factors haven't moved yet.
    first_sensitivity: Tensor
    first_rows: Tensor


class GradientSums:
    """Gathers a layer's :class:`GradientStatistics` between ``open`` and ``close``."""

    _module: nn.Module | None = None

    def __init__(self, layer: Factors) -> None:
        self.layer = layer
        self._module = layer.module if isinstance(layer, Adapter) else layer
        self.half = self.calls = 0
        self.is_open = self.is_compiled = False
        self._hook: RemovableHandle | None = None
        self._key = torch.tensor(next(_KEYS), device="cpu")
        _BY_KEY[int(self._key)] = self

    def __getstate__(self) -> dict[str, None]:
        # A copy of the model takes the hook along, which must then do nothing.
        return {"layer": None}

    def open(self, seed: int) -> None:
        layer, up = self.layer, self.layer.up.detach().float()
        rank, drawn = layer.rank, min(_SKETCHED_OUTPUTS, max(len(up) - layer.rank, 0))
        random = SolverContext(seed, up.device).normal((len(up), drawn), up.dtype)
        basis = orthonormal_columns(torch.cat([up, random], 1))
        shapes = (2, drawn, layer.fan_in), (rank, rank), *[(basis.shape[1],) * 2, ()] * 2
        self._sums = GradientStatistics(basis, *map(up.new_zeros, shapes))
        self.is_open, self.calls = True, 0
        if self._hook is None and self._module is not None:
            self._hook = self._module.register_forward_hook(self._watch, with_kwargs=True)

    def close(self, group: "dist.ProcessGroup | None") -> GradientStatistics:
        """Stop, and hand over the sums of all workers in ``group``."""
        # A graph that is traced without the hook never calls it.
        if self._hook is not None and not self.is_compiled:
            self._hook.remove()
            self._hook = None
        basis, *sums = self._sums
        del self._sums
        self.is_open = False
        return GradientStatistics(basis, *(summed(part, group) for part in sums))

    def _watch(self, module: nn.Module, *call: Any) -> Tensor | None:
        if module is not self._module or not call[-1].requires_grad:
            return None
        args, kwargs, output = call
        x = (*args, *kwargs.values())[0].detach()
        if torch.compiler.is_compiling():
            return cast(Tensor, _Observed.apply(output, x, self._key))
        if self.is_open:
            output.register_hook(lambda gradient: self.record(x, gradient))
        return None

    @torch.no_grad()
    def record(self, x: Tensor, gradient: Tensor) -> None:
        layer, module = self.layer, self._module
        if module is None or not self.is_open or len(self._sums.activity) != layer.rank:
            return
        self.calls += 1
        sums, x, down = self._sums, x.float(), layer.down.float()
        with without_autocast(x.device):
            seen = features_last(module, gradient.float()) @ sums.basis
            outside = seen[..., sums.basis.shape[1] - sums.sketches.shape[1] :]
            if isinstance(layer, LowRankConv):
                hidden, sketch = _of_convolution(layer, x, down, outside)
            else:
                hidden, sketch = F.linear(x, down), _rows(outside).T @ _rows(x)
            seen = _rows(seen)
            is_real = seen.abs().sum(1, keepdim=True).sign()  # padding has no gradient
            hidden = _rows(hidden) * is_real
            parts = sketch, hidden.T @ hidden, seen.T @ seen, is_real.sum()
        # A step of mixed-precision training may overflow.
        is_finite = (parts[1].sum() + parts[2].sum()).isfinite()
        for total, part in zip((sums.sketches[self.half], *sums[2:5]), parts, strict=True):
            total += part.where(is_finite, 0)
        if self.calls == 1:
            sums.first_sensitivity.copy_(sums.sensitivity)
            sums.first_rows.copy_(sums.rows)


def _of_convolution(
    layer: LowRankConv, x: Tensor, down: Tensor, outside: Tensor
) -> tuple[Tensor, Tensor]:
    """The bottleneck's activity, and the sketch. Convolutions refuse to have no filters."""
    hidden, sketch = outside[..., :0], x.new_zeros(0, layer.fan_in)
    if layer.rank:
        hidden = features_last(layer, layer.convolve(x, down))
    if outside.shape[-1]:
        sketch = layer.weight_gradient(x, outside.movedim(-1, -1 - layer.dimensions)).flatten(1)
    return hidden, sketch


def _rows(activations: Tensor) -> Tensor:
    return activations[None].flatten(0, -2)


@torch.library.custom_op("torch_specrank::record", mutates_args=())
def _record(gradient: Tensor, x: Tensor, key: Tensor) -> Tensor:
    """A step of a compiled backward pass that runs in Python, and so needs no graph break."""
    if (evidence := _BY_KEY.get(int(key))) is not None:
        evidence.is_compiled = True
        evidence.record(x, gradient)
    return gradient.clone()


_record.register_fake(lambda gradient, x, key: torch.empty_like(gradient))


class _Observed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, output: Tensor, x: Tensor, key: Tensor) -> Tensor:
        ctx.save_for_backward(x, key)
        return output.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _record(gradient, *ctx.saved_tensors), None, None
