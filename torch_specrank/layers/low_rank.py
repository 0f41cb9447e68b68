"""Linear and convolutional layers whose weight is a product of two thin factors."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..arguments import check_count
from ..operators.precision import compute_dtype, without_autocast
from ..rank.estimate import estimate_rank
from ..rank.svd import randomized_svd


class LowRank(nn.Module):
    """What the two layers share: ``weight = up @ down``, with ``down`` flattened."""

    #: ``(rank, *the dense weight's other dimensions)``
    down: nn.Parameter
    #: ``(outputs, rank)``
    up: nn.Parameter
    bias: nn.Parameter | None

    def __init__(
        self,
        dense_shape: tuple[int, ...],
        rank: int,
        bias: bool,
        device: torch.device | str | None,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__()
        check_count("rank", rank, 0)
        outputs, self.fan_in = dense_shape[0], math.prod(dense_shape[1:])
        self.full_rank = min(outputs, self.fan_in)
        if rank > self.full_rank:
            raise ValueError(
                f"rank={rank} exceeds that of a dense layer; use at most {self.full_rank}."
            )
        options: dict[str, Any] = {"device": device, "dtype": dtype}
        self.down = nn.Parameter(torch.empty(rank, *dense_shape[1:], **options))
        self.up = nn.Parameter(torch.empty(outputs, rank, **options))
        self.register_parameter(
            "bias", nn.Parameter(torch.empty(outputs, **options)) if bias else None
        )
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Like every torch layer, from the global generator."""
        # Singular values like a new dense layer's, shared evenly for a well-conditioned loss.
        dense_top = (1 + math.sqrt(len(self.up) / self.fan_in)) / math.sqrt(3)
        squared_norm = min(dense_top, math.sqrt(len(self.up) / (3 * max(self.rank, 1))))
        nn.init.normal_(self.down, std=math.sqrt(squared_norm / self.fan_in))
        nn.init.normal_(self.up, std=math.sqrt(squared_norm / len(self.up)))
        bound = 1 / math.sqrt(self.fan_in)
        if self.bias is not None:
            nn.init.uniform_(self.bias, -bound, bound)

    @property
    def rank(self) -> int:
        return self.up.shape[1]

    @property
    def weight(self) -> Tensor:
        """The dense weight, formed on each call."""
        return (self.up @ self.down.flatten(1)).view(len(self.up), *self.down.shape[1:])

    def set_factors(self, up: Tensor, down: Tensor) -> None:
        """Take factors of any rank. The parameters stay the same objects, as optimizers need."""
        down = down.reshape(len(down), *self.down.shape[1:])
        for parameter, value in ((self.up, up), (self.down, down)):
            resize_parameter(parameter, value)

    def _take(self, dense: nn.Linear | nn.Conv2d, up: Tensor, down: Tensor) -> None:
        self.set_factors(up, down)
        for factor in (self.up, self.down):
            factor.requires_grad_(dense.weight.requires_grad)
        _copy_bias(dense, self)
        self.train(dense.training)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        up, down = (state_dict.get(prefix + name) for name in ("up", "down"))
        if up is not None and down is not None and len(down) != self.rank:
            fits = up.shape == (len(self.up), len(down)) and down.shape[1:] == self.down.shape[1:]
            if fits:
                self.set_factors(up, down)
        super()._load_from_state_dict(state_dict, prefix, *args)


def resize_parameter(parameter: nn.Parameter, value: Tensor) -> None:
    # Autograd caches a parameter's shape while any old graph lives, and forgets it only when
    # the dtype changes.
    dtype, device = parameter.dtype, parameter.device
    parameter.grad = None
    other = torch.float64 if dtype != torch.float64 else torch.float32
    parameter.data = torch.empty(0, dtype=other, device=device)
    parameter.data = value.detach().to(device, dtype, copy=True).contiguous()


def _copy_bias(source: Any, target: Any) -> None:
    if source.bias is not None:
        target.bias = nn.Parameter(source.bias.detach().clone(), source.bias.requires_grad)


def _svd_factors(weight: Tensor, rank: int | None) -> tuple[Tensor, Tensor]:
    matrix = weight.detach().flatten(1).to(compute_dtype(weight.dtype))
    if rank is None:
        estimate = estimate_rank(weight.detach().flatten(1), psd=False)
        # Without a gap no direction is spare, and dropping some would change the layer.
        rank = int(estimate) if estimate.has_gap else min(matrix.shape)
    U, S, Vh = randomized_svd(matrix, rank)
    return U * S.sqrt(), S.sqrt()[:, None] * Vh


class LowRankLinear(LowRank):
    """``nn.Linear`` at a given rank: ``(..., in_features)`` to ``(..., out_features)``.

    Loading a state dict of another rank resizes the layer.

    Example:
        >>> layer = sr.LowRankLinear(256, 128, rank=8)
        >>> layer(torch.randn(5, 256)).shape
        torch.Size([5, 128])
        >>> sr.LowRankLinear.from_dense(layer.to_dense()).rank
        8
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        rank: int,
        bias: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__((out_features, in_features), rank, bias, device, dtype)
        self.in_features, self.out_features = in_features, out_features

    def forward(self, x: Tensor) -> Tensor:
        return F.linear(F.linear(x, self.down), self.up, self.bias)

    @classmethod
    def from_dense(cls, dense: nn.Linear, rank: int | None = None) -> "LowRankLinear":
        """The best approximation of ``rank``; by default at the weight's gap, if it has one."""
        layer = factored(dense, *_svd_factors(dense.weight, rank))
        assert isinstance(layer, LowRankLinear)
        return layer

    def to_dense(self) -> nn.Linear:
        """An ``nn.Linear`` that computes the same."""
        dense = nn.Linear(self.in_features, self.out_features, bias=False, device="meta")
        _fill_dense(dense, self)
        return dense

    def extra_repr(self) -> str:
        return f"{self.in_features}, {self.out_features}, rank={self.rank}"


def _pair(value: int | tuple[int, ...]) -> tuple[int, ...]:
    return (value, value) if isinstance(value, int) else tuple(value)


class LowRankConv2d(LowRank):
    """``nn.Conv2d`` as ``rank`` filters and a 1 x 1 mix: ``(N, C, H, W)`` to ``(N, out, H', W')``.

    The arguments after ``rank`` are those of ``nn.Conv2d``, without ``groups``.

    Example:
        >>> layer = sr.LowRankConv2d(16, 32, kernel_size=3, rank=4, padding=1)
        >>> layer(torch.randn(2, 16, 8, 8)).shape
        torch.Size([2, 32, 8, 8])
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: int | tuple[int, ...],
        rank: int,
        stride: int | tuple[int, ...] = 1,
        padding: int | tuple[int, ...] | str = 0,
        dilation: int | tuple[int, ...] = 1,
        bias: bool = True,
        padding_mode: str = "zeros",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(
            (out_channels, in_channels, *_pair(kernel_size)), rank, bias, device, dtype
        )
        self.in_channels, self.out_channels = in_channels, out_channels
        self.kernel_size, self.stride, self.dilation = map(_pair, (kernel_size, stride, dilation))
        self.padding = padding if isinstance(padding, str) else _pair(padding)
        self.padding_mode = padding_mode
        # torch checks the arguments, and works out what "same" means.
        self._margins = tuple(self._empty_dense()._reversed_padding_repeated_twice)

    def _empty_dense(self) -> nn.Conv2d:
        return nn.Conv2d(
            self.in_channels, self.out_channels, bias=False, device="meta", **_geometry(self)
        )

    def convolve(self, x: Tensor, filters: Tensor) -> Tensor:
        """``x`` under any ``filters``, with this layer's stride, padding and dilation."""
        if self.padding_mode == "zeros":
            return F.conv2d(x, filters, None, self.stride, self.padding, self.dilation)
        padded = F.pad(x, self._margins, mode=self.padding_mode)
        return F.conv2d(padded, filters, None, self.stride, 0, self.dilation)

    def forward(self, x: Tensor) -> Tensor:
        down: Tensor = self.down
        up: Tensor = self.up
        if not self.rank:  # torch has no convolution without filters
            down, up = down.sum(0, keepdim=True), up.sum(1, keepdim=True)
        return F.conv2d(self.convolve(x, down), up[..., None, None], self.bias)

    @classmethod
    def from_dense(cls, dense: nn.Conv2d, rank: int | None = None) -> "LowRankConv2d":
        """The best approximation of ``rank``; by default at the weight's gap, if it has one."""
        layer = factored(dense, *_svd_factors(dense.weight, rank))
        assert isinstance(layer, LowRankConv2d)
        return layer

    def to_dense(self) -> nn.Conv2d:
        """An ``nn.Conv2d`` that computes the same."""
        dense = self._empty_dense()
        _fill_dense(dense, self)
        return dense

    def extra_repr(self) -> str:
        return f"{self.in_channels}, {self.out_channels}, {self.kernel_size}, rank={self.rank}"


def _geometry(layer: nn.Conv2d | LowRankConv2d) -> dict[str, Any]:
    names = ("kernel_size", "stride", "padding", "dilation", "padding_mode")
    return {name: getattr(layer, name) for name in names}


def _fill_dense(dense: nn.Linear | nn.Conv2d, layer: LowRank) -> None:
    with without_autocast(layer.up.device):
        dense.weight = nn.Parameter(layer.weight.detach(), layer.up.requires_grad)
    _copy_bias(layer, dense)
    dense.train(layer.training)


def factored(dense: nn.Linear | nn.Conv2d, up: Tensor, down: Tensor) -> LowRank:
    """A layer shaped like ``dense``, with its bias and these factors. It draws no random number."""
    options: dict[str, Any] = {"device": dense.weight.device, "dtype": dense.weight.dtype}
    layer: LowRank
    if isinstance(dense, nn.Linear):
        layer = LowRankLinear(dense.in_features, dense.out_features, 0, bias=False, **options)
    elif dense.groups == 1:
        options |= _geometry(dense)
        layer = LowRankConv2d(dense.in_channels, dense.out_channels, rank=0, bias=False, **options)
    else:
        raise ValueError("A grouped convolution can't be factored; it is sparse already.")
    layer._take(dense, up, down)
    return layer
