"""What a few training steps show about a pair of factors."""

from dataclasses import dataclass
from itertools import count
from typing import Any, cast
from weakref import WeakValueDictionary

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from ..layers.activations import as_rows
from ..layers.adapters import Adapter
from ..layers.low_rank import LowRank, LowRankConv
from ..operators.factorisations import orthonormal_columns
from ..operators.gram import summed
from ..operators.precision import without_autocast

Factors = LowRank | Adapter
# Adapters go on models too large for dense gradients, so theirs are seen through random outputs.
_MOST_ENTRIES, _SKETCHED_OUTPUTS = 2**20, 128
_KEYS = count()
_BY_KEY: "WeakValueDictionary[int, GradientSums]" = WeakValueDictionary()


def rank_cost(layer: Factors) -> int:
    """Parameters a rank."""
    return len(layer.up) + layer.fan_in


class GradientSums:
    """Sums over the steps between ``open`` and ``close``."""

    #: The dense weight's gradient, in two independent halves.
    gradients: Tensor
    #: The second moments of the bottleneck's activity, and of its gradient.
    activity: Tensor
    sensitivity: Tensor
    rows: Tensor
    _module: nn.Module | None = None

    def __init__(self, layer: Factors) -> None:
        self.layer = layer
        self._module = layer.module if isinstance(layer, Adapter) else layer
        self.half = self.calls = 0
        self.is_open = self.is_compiled = False
        self._hook: RemovableHandle | None = None
        self._sketch: Tensor | None = None
        self._key = torch.tensor(next(_KEYS), device="cpu")
        _BY_KEY[int(self._key)] = self

    def __getstate__(self) -> dict[str, None]:
        # A copy of the model takes the hook along, which must then do nothing.
        return {"layer": None}

    def open(self, seed: int) -> None:
        layer, up = self.layer, self.layer.up.detach().float()
        outputs = len(up)
        is_large = outputs * layer.fan_in > _MOST_ENTRIES and outputs > 2 * _SKETCHED_OUTPUTS
        if isinstance(layer, Adapter) and is_large and layer.rank < _SKETCHED_OUTPUTS:
            generator, outputs = torch.Generator(up.device).manual_seed(seed), _SKETCHED_OUTPUTS
            drawn = up.new_empty(len(up), outputs).normal_(generator=generator)
            self._sketch = orthonormal_columns(torch.cat([up, drawn], 1))[:, layer.rank :]
        self.gradients, self.rows = up.new_zeros(2, outputs, layer.fan_in), up.new_zeros(())
        self.activity, self.sensitivity = up.new_zeros(2, layer.rank, layer.rank).unbind()
        self.is_open, self.calls = True, 0
        if self._hook is None and self._module is not None:
            self._hook = self._module.register_forward_hook(self._watch, with_kwargs=True)

    def close(self, group: "dist.ProcessGroup | None") -> "GradientStatistics":
        """Stop, and hand over the sums of all workers in ``group``."""
        # A graph that is traced without the hook never calls it.
        if self._hook is not None and not self.is_compiled:
            self._hook.remove()
            self._hook = None
        sums = (self.gradients, self.activity, self.sensitivity, self.rows)
        gradients, activity, sensitivity, rows = (summed(part, group) for part in sums)
        statistics = GradientStatistics(
            gradients, activity, sensitivity, rows, self._sketch is not None
        )
        del self.gradients
        self.is_open, self._sketch = False, None
        return statistics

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

    def record(self, x: Tensor, gradient: Tensor) -> None:
        layer, module = self.layer, self._module
        if module is None or not self.is_open or len(self.activity) != layer.rank:
            return
        self.calls += 1
        x, gradient, down = x.float(), gradient.detach().float(), layer.down.detach().float()
        with without_autocast(x.device), torch.no_grad():
            gradient_rows = as_rows(module, gradient)
            if isinstance(layer, LowRankConv):
                dense = layer.weight_gradient(x, gradient)
                hidden = layer.convolve(x, down) if layer.rank else None
            else:
                seen = gradient_rows if self._sketch is None else gradient_rows @ self._sketch
                dense = seen.T @ as_rows(module, x)
                hidden = F.linear(x, down) if layer.rank else None
            if not dense.isfinite().all():  # an overflowed step of mixed-precision training
                return
            self.gradients[self.half] += dense.flatten(1)
            # Padding has no gradient.
            counted = gradient_rows.any(1, keepdim=True)
            self.rows += counted.sum()
            if hidden is not None:
                rows, back = (
                    as_rows(module, hidden) * counted,
                    gradient_rows @ layer.up.float(),
                )
                self.activity.addmm_(rows.T, rows)
                self.sensitivity.addmm_(back.T, back)


@dataclass
class GradientStatistics:
    gradients: Tensor
    activity: Tensor
    sensitivity: Tensor
    rows: Tensor
    #: Whether ``gradients`` is of random outputs that are orthogonal to ``up``.
    is_sketched: bool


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
