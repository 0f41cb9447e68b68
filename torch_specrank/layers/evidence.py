"""What a few training steps show about a low-rank layer."""

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor

from ..operators.gram import summed
from ..operators.precision import without_autocast
from .activations import as_rows
from .low_rank import LowRank, LowRankConv2d


class Evidence:
    """The dense weight's gradient, in two independent halves, and the bottleneck's activity."""

    def __init__(self, layer: LowRank) -> None:
        self.layer = layer
        self.half = 0
        self.gradients = layer.up.new_zeros(2, len(layer.up), layer.fan_in, dtype=torch.float32)
        self.activity = layer.up.new_zeros(layer.rank, layer.rank, dtype=torch.float32)
        self._hook = layer.register_forward_hook(self._watch)

    def __getstate__(self) -> dict[str, None]:
        # A copy of the model takes the hook along, which must then do nothing.
        return {"layer": None}

    def close(self, group: "dist.ProcessGroup | None") -> None:
        self._hook.remove()
        self.gradients, self.activity = summed(self.gradients, group), summed(self.activity, group)

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _watch(self, layer: object, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        if layer is self.layer and inputs and output.requires_grad:
            x = inputs[0].detach()
            output.register_hook(lambda gradient: self._record(x, gradient))

    def _record(self, x: Tensor, gradient: Tensor) -> None:
        layer = self.layer
        x, gradient, down = x.float(), gradient.detach().float(), layer.down.detach().float()
        with without_autocast(x.device):
            if isinstance(layer, LowRankConv2d):
                with torch.enable_grad():
                    filters = down.new_zeros(len(layer.up), *down.shape[1:], requires_grad=True)
                    (dense,) = torch.autograd.grad(layer.convolve(x, filters), filters, gradient)
                hidden = layer.convolve(x, down) if layer.rank else None
            else:
                dense = as_rows(layer, gradient).T @ as_rows(layer, x)
                hidden = F.linear(x, down) if layer.rank else None
            if not dense.isfinite().all():  # an overflowed step of mixed-precision training
                return
            self.gradients[self.half] += dense.flatten(1)
            if hidden is not None and len(self.activity) == layer.rank:
                rows = as_rows(layer, hidden)
                self.activity.addmm_(rows.T, rows)
