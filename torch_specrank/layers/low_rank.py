"""Layers whose weight is a product of two thin factors."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar, cast

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.grad import conv1d_weight, conv2d_weight, conv3d_weight

from ..arguments import checked_count
from ..operators.precision import compute_dtype, without_autocast
from ..rank.estimate import estimate_rank
from ..rank.svd import randomized_svd
from .dense import DENSE_CONVOLUTIONS, Dense, weight_matrix
from .dispatch import check_unsharded, copy_device_hook

Kind = TypeVar("Kind", bound="LowRank")
_CONVOLVE: tuple[Callable[..., Tensor], ...] = (F.conv1d, F.conv2d, F.conv3d)
_WEIGHT_GRADIENT: tuple[Callable[..., Tensor], ...] = (conv1d_weight, conv2d_weight, conv3d_weight)


class LowRank(nn.Module):
    """What the layers share: ``weight = up @ down``, with ``down`` flattened."""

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
        rank = checked_count("rank", rank, 0)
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
        """The inner size of the two factors."""
        return self.up.shape[1]

    @property
    def weight(self) -> Tensor:
        """The dense weight, formed on each call."""
        return (self.up @ self.down.flatten(1)).view(len(self.up), *self.down.shape[1:])

    def set_factors(self, up: Tensor, down: Tensor) -> None:
        """Take factors of any rank. The parameters stay the same objects, as optimizers need.

        Args:
            up: ``(outputs, rank)``.
            down: ``(rank, ...)``, with the dense weight's other dimensions, flattened or not.
        """
        down = down.reshape(len(down), *self.down.shape[1:])
        for parameter, value in ((self.up, up), (self.down, down)):
            resize_parameter(parameter, value)

    def to_sequential(self) -> nn.Sequential:
        """Two ordinary torch layers that compute the same.

        Returns:
            Copies of the factors, in an ``nn.Sequential``.
        """
        raise NotImplementedError

    def _nonempty_factors(self) -> tuple[Tensor, Tensor]:
        """``up`` and ``down``, as zeros of rank 1 at rank 0, which few kernels take."""
        if self.rank:
            return self.up, self.down
        return self.up.sum(1, keepdim=True), self.down.sum(0, keepdim=True)

    def _as_dense(self, empty: Dense) -> Dense:
        with without_autocast(self.up.device):
            empty.weight = nn.Parameter(self.weight.detach(), self.up.requires_grad)
        _copy_bias(self, empty)
        return empty.train(self.training)

    def _as_pair(self, *parts: tuple[Dense, Tensor]) -> nn.Sequential:
        for empty, factor in parts:
            weight = factor.detach().clone(memory_format=torch.contiguous_format)
            empty.weight = nn.Parameter(weight.view(empty.weight.shape), self.up.requires_grad)
        pair = nn.Sequential(*(layer for layer, _ in parts))
        _copy_bias(self, pair[1])
        return pair.train(self.training)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        up, down = (state_dict.get(prefix + name) for name in ("up", "down"))
        if up is not None and down is not None and len(down) != self.rank:
            fits = up.shape == (len(self.up), len(down)) and down.shape[1:] == self.down.shape[1:]
            if fits:
                check_unsharded(self, "Loading another rank")
                self.set_factors(up, down)
        super()._load_from_state_dict(state_dict, prefix, *args)


def resize_parameter(parameter: nn.Parameter, value: Tensor) -> None:
    # Autograd caches a parameter's shape while any old graph lives, and forgets it only when
    # the dtype changes.
    dtype, device = parameter.dtype, parameter.device
    parameter.grad = None
    other = torch.float16 if dtype != torch.float16 else torch.float32
    parameter.data = torch.empty(0, dtype=other, device=device)
    parameter.data = value.detach().to(device, dtype, copy=True).contiguous()


def _copy_bias(source: Any, target: Any) -> None:
    if getattr(source, "bias", None) is not None:
        target.bias = nn.Parameter(source.bias.detach().clone(), source.bias.requires_grad)


def _nearest(kind: type[Kind], dense: Dense, rank: int | None) -> Kind:
    """The layer of that ``kind`` whose weight is the truncated SVD of the ``dense`` one's."""
    check_unsharded(dense, "from_dense")
    axes = 4 if kind is LowRankConv2d else 2
    is_transposed = getattr(dense, "transposed", False) or isinstance(dense, nn.Embedding)
    if is_transposed or getattr(getattr(dense, "weight", None), "ndim", 0) != axes:
        wanted = "an nn.Conv2d" if kind is LowRankConv2d else "an nn.Linear or GPT-2's Conv1D"
        raise TypeError(
            f"{kind.__name__}.from_dense takes {wanted}, but got {type(dense).__name__}; "
            "sr.compress factors more kinds."
        )
    weight = weight_matrix(dense)
    matrix = weight.to(compute_dtype(weight.dtype))
    if rank is None:
        estimate = estimate_rank(weight, psd=False)
        # Without a gap no direction is spare, and dropping some would change the layer.
        rank = int(estimate) if estimate.has_gap else min(matrix.shape)
    U, S, Vh = randomized_svd(matrix, rank)
    return cast(Kind, factored(dense, U * S.sqrt(), S.sqrt()[:, None] * Vh))


class LowRankLinear(LowRank):
    """``nn.Linear`` at a given rank: ``(..., in_features)`` to ``(..., out_features)``.

    Loading a state dict of another rank resizes the layer.

    Args:
        in_features, out_features: the widths of the input and of the output.
        rank: of the weight, which is ``up @ down``.
        bias: whether to add one.
        device, dtype: of the parameters.

    Attributes:
        down: the first factor, ``(rank, in_features)``.
        up: the second, ``(out_features, rank)``.

    Raises:
        ValueError: if ``rank`` is negative, or exceeds a dense layer's.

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
        """``x @ down.T @ up.T + bias``.

        Args:
            x: ``(..., in_features)``.

        Returns:
            ``(..., out_features)``.
        """
        return F.linear(F.linear(x, self.down), self.up, self.bias)

    @classmethod
    def from_dense(cls, dense: nn.Linear, rank: int | None = None) -> "LowRankLinear":
        """The layer whose weight is the truncated SVD of a dense one's.

        Args:
            dense: an ``nn.Linear``, or GPT-2's ``Conv1D``.
            rank: to keep. By default that at the weight's gap, or all if it has none.

        Returns:
            A new layer, with a copy of the bias.

        Raises:
            TypeError: for another kind of layer.
            ValueError: if ``rank`` exceeds the weight's.
        """
        return _nearest(LowRankLinear, dense, rank)

    def to_dense(self) -> nn.Linear:
        """Multiply the factors out.

        Returns:
            An ``nn.Linear`` that computes the same.
        """
        empty = nn.Linear(self.in_features, self.out_features, bias=False, device="meta")
        return cast(nn.Linear, self._as_dense(empty))

    def to_sequential(self) -> nn.Sequential:
        up, down = self._nonempty_factors()
        first = nn.Linear(self.in_features, len(down), bias=False, device="meta")
        second = nn.Linear(len(down), self.out_features, bias=False, device="meta")
        return self._as_pair((first, down), (second, up))

    def extra_repr(self) -> str:
        return f"{self.in_features}, {self.out_features}, rank={self.rank}"


class LowRankConv(LowRank):
    """A convolution as ``rank`` filters and a mix of their outputs, in any number of dimensions."""

    dimensions: ClassVar[int]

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
        def per_axis(value: int | tuple[int, ...]) -> tuple[int, ...]:
            return (value,) * self.dimensions if isinstance(value, int) else tuple(value)

        kernel_size = per_axis(kernel_size)
        super().__init__((out_channels, in_channels, *kernel_size), rank, bias, device, dtype)
        self.in_channels, self.out_channels = in_channels, out_channels
        self.kernel_size, self.stride, self.dilation = (
            kernel_size,
            *map(per_axis, (stride, dilation)),
        )
        self.padding = padding if isinstance(padding, str) else per_axis(padding)
        self.padding_mode = padding_mode
        # torch checks the arguments, and works out what "same" means.
        self._margins = tuple(self._empty_dense(out_channels)._reversed_padding_repeated_twice)

    def _empty_dense(self, filters: int) -> Dense:
        kind = DENSE_CONVOLUTIONS[self.dimensions - 1]
        return kind(self.in_channels, filters, bias=False, device="meta", **_geometry(self))

    def convolve(self, x: Tensor, filters: Tensor) -> Tensor:
        """``x`` under any ``filters``, with this layer's stride, padding and dilation."""
        convolve = _CONVOLVE[self.dimensions - 1]
        if self.padding_mode == "zeros":
            return convolve(x, filters, None, self.stride, self.padding, self.dilation)
        padded = F.pad(x, self._margins, mode=self.padding_mode)
        return convolve(padded, filters, None, self.stride, 0, self.dilation)

    def weight_gradient(self, x: Tensor, gradient: Tensor) -> Tensor:
        """The gradient of dense filters, from the input and the gradient of their outputs."""
        if x.ndim == self.dimensions + 1:
            x, gradient = x[None], gradient[None]
        padded = F.pad(x, self._margins, self.padding_mode.replace("zeros", "constant"))
        shape = (gradient.shape[1], *self.down.shape[1:])
        differentiate = _WEIGHT_GRADIENT[self.dimensions - 1]
        return differentiate(padded, shape, gradient, self.stride, 0, self.dilation)

    def forward(self, x: Tensor) -> Tensor:
        """Convolve with ``down``, and mix the results by ``up``.

        Args:
            x: ``(N, in_channels, ...)``, or the same without ``N``.

        Returns:
            ``(N, out_channels, ...)``, as from the dense convolution.
        """
        up, down = self._nonempty_factors()
        mix = up.view(*up.shape, *[1] * self.dimensions)
        return _CONVOLVE[self.dimensions - 1](self.convolve(x, down), mix, self.bias)

    def to_dense(self) -> Dense:
        """Multiply the factors out.

        Returns:
            An ordinary convolution that computes the same.
        """
        return self._as_dense(self._empty_dense(self.out_channels))

    def to_sequential(self) -> nn.Sequential:
        up, down = self._nonempty_factors()
        first = self._empty_dense(len(down))
        second = type(first)(len(down), self.out_channels, 1, bias=False, device="meta")
        return self._as_pair((first, down), (second, up))

    def extra_repr(self) -> str:
        return f"{self.in_channels}, {self.out_channels}, {self.kernel_size}, rank={self.rank}"


class LowRankConv1d(LowRankConv):
    dimensions = 1


class LowRankConv2d(LowRankConv):
    """``nn.Conv2d`` as ``rank`` filters and a 1 x 1 mix: ``(N, C, H, W)`` to ``(N, out, H', W')``.

    Args:
        in_channels, out_channels, kernel_size: as in ``nn.Conv2d``.
        rank: the number of filters.
        stride, padding, dilation, bias, padding_mode: as in ``nn.Conv2d``. There are no groups.
        device, dtype: of the parameters.

    Attributes:
        down: the first factor, ``(rank, in_channels, *kernel_size)``.
        up: the second, ``(out_channels, rank)``.

    Raises:
        ValueError: if ``rank`` is negative, or exceeds a dense layer's.

    Example:
        >>> layer = sr.LowRankConv2d(16, 32, kernel_size=3, rank=4, padding=1)
        >>> layer(torch.randn(2, 16, 8, 8)).shape
        torch.Size([2, 32, 8, 8])
    """

    dimensions = 2

    @classmethod
    def from_dense(cls, dense: nn.Conv2d, rank: int | None = None) -> "LowRankConv2d":
        """The layer whose weight is the truncated SVD of a dense one's.

        Args:
            dense: an ``nn.Conv2d``.
            rank: to keep. By default that at the weight's gap, or all if it has none.

        Returns:
            A new layer, with a copy of the bias.

        Raises:
            TypeError: for another kind of layer.
            ValueError: if it has groups, or ``rank`` exceeds the weight's.
        """
        return _nearest(LowRankConv2d, dense, rank)


class LowRankConv3d(LowRankConv):
    dimensions = 3


class LowRankEmbedding(LowRank):
    """``nn.Embedding`` as a narrow table, ``up``, and a map from its rows to the full width."""

    def __init__(
        self,
        num_embeddings: int,
        embedding_dim: int,
        rank: int,
        padding_idx: int | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__((num_embeddings, embedding_dim), rank, False, device, dtype)
        self.num_embeddings, self.embedding_dim = num_embeddings, embedding_dim
        self.padding_idx = padding_idx

    def forward(self, input: Tensor) -> Tensor:
        up, down = self._nonempty_factors()
        return F.embedding(input, up, self.padding_idx) @ down

    def to_sequential(self) -> nn.Sequential:
        up, down = self._nonempty_factors()
        table = nn.Embedding(self.num_embeddings, len(down), self.padding_idx, device="meta")
        widen = nn.Linear(len(down), self.embedding_dim, bias=False, device="meta")
        return self._as_pair((table, up), (widen, down.T))

    def extra_repr(self) -> str:
        return f"{self.num_embeddings}, {self.embedding_dim}, rank={self.rank}"


def _geometry(layer: nn.Module) -> dict[str, Any]:
    names = ("kernel_size", "stride", "padding", "dilation", "padding_mode")
    return {name: getattr(layer, name) for name in names}


def factored(dense: Dense, up: Tensor, down: Tensor) -> LowRank:
    """A layer shaped like ``dense``, with its bias and these factors. It draws no random number."""
    options: dict[str, Any] = {
        "rank": 0,
        "device": dense.weight.device,
        "dtype": dense.weight.dtype,
    }
    outputs, fan_in = weight_matrix(dense).shape
    layer: LowRank
    if isinstance(dense, nn.Embedding):
        layer = LowRankEmbedding(fan_in, outputs, padding_idx=dense.padding_idx, **options)
    elif not isinstance(dense, DENSE_CONVOLUTIONS):
        layer = LowRankLinear(fan_in, outputs, bias=False, **options)
    elif dense.groups == 1:
        kind = (LowRankConv1d, LowRankConv2d, LowRankConv3d)[len(dense.kernel_size) - 1]
        layer = kind(dense.in_channels, outputs, bias=False, **options, **_geometry(dense))
    else:
        raise ValueError("A grouped convolution can't be factored; it is sparse already.")
    layer.set_factors(up, down)
    layer.requires_grad_(dense.weight.requires_grad)
    _copy_bias(dense, layer)
    copy_device_hook(dense, layer)
    return layer.train(dense.training)
