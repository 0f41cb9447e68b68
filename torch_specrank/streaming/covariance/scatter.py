"""The full form's sums: one product a batch, whatever the rank, and no wait for the device."""

import math
from collections.abc import Callable, Iterator

import torch
import torch.distributed as dist
from torch import Tensor

from ...operators.gram import summed
from ...operators.panels import PANEL, add_lower_gram
from ...operators.precision import double_dtype, gram_error, is_double, squared, widened
from ..batches import Batch, dense_pieces, exact_dtype, gathered
from ..buffers import Buffers, is_free_to_read
from ..weights import aged

_LEAST_PIECE = 512  # rows; the product of fewer costs as much to add as to make
# So few rows are multiplied in double precision, straight into the sums. As many of a larger
# batch show whether single precision would do.
_FEW_ROWS = 32
_CLEAR_FLOORS = 10
#: Up to this many features, single precision is only for batches that are seen to allow it ...
NARROW = 256
_LEAST_NARROW_WORK = 2**22  # ... and that take this many multiplications

Weighed = tuple[Tensor, Tensor | None]


def add_batch(
    buffers: Buffers,
    batch: Batch,
    rate: float,
    products: torch.dtype,
    fade: Callable[[Tensor], None],
) -> None:
    """Chan, Golub and LeVeque's update, in which ``products`` is the least precision.

    Let the past weigh ``k`` of the new total, and the mean move by ``s``. Rows centred on
    ``old mean + s / (1 + √k)`` add their own scatter and that of the shift between the two means.
    """
    mean, group, valid = buffers.running_mean, batch.group, batch.valid
    base = _base(buffers, batch)
    count, newer = _counts(batch)
    count = count if valid is None else count * valid
    given = None if batch.sample_weight is None else aged(batch.sample_weight, rate)

    def pieces() -> Iterator[Weighed]:
        """Deviations from the base, and their weights ``(rows, 1)`` unless all are 1."""
        end = 0
        for piece in dense_pieces(batch.rows, max(_LEAST_PIECE, 2 * buffers.queue.shape[-2])):
            start, end, weights = end, end + piece.shape[-2], None
            piece = batch.fill(piece) if batch.fill else piece
            if batch.origin is None:
                piece = piece.to(base.dtype) - base[..., None, :]
            if valid is not None:
                piece = piece.where(valid, 0)
            if given is not None:
                weights = given[0][start:end, None]
            elif rate:
                ages = batch.rows.shape[-2] - 1 - torch.arange(start, end, device=mean.device)
                weights = (ages + newer).double().mul_(-rate).exp_()[:, None]
            yield piece, weights

    offset, only = _weighted_sum(pieces())
    if given is None:
        added = _age(buffers, count, rate, fade)
    else:
        fade(buffers.weight.new_full((), math.exp(-rate * given[1].rows)))
        buffers.squared_weight.add_(given[1].squares)
        added = buffers.weight.new_full((), given[1].total)
    earlier = buffers.weight[..., None].clone()
    total = buffers.weight.add_(added)[..., None].clamp_min(1e-300)
    to_mean = mean - base
    shift = (summed(offset.to(mean.dtype), group) - added * to_mean).div_(total)
    center = to_mean.add_(shift / earlier.div_(total).sqrt_().add_(1))
    mean.add_(shift if valid is None else shift.where(valid, 0))
    center = (center if valid is None else center.where(valid, 0))[..., None, :]
    sums = [buffers.scatter, buffers.rough_trace]
    parts = sums if group is None else [torch.zeros_like(each) for each in sums]
    for piece, weights in only or pieces():
        products = products if _may_round(piece, center, products) else double_dtype(products)
        piece = piece.to(torch.promote_types(piece.dtype, products), copy=batch.origin is not None)
        piece.sub_(center.to(piece.dtype))
        if weights is not None:
            piece.mul_(weights.sqrt().to(piece.real.dtype))
        _add_products(parts[0], parts[1], piece.to(products))
    if group is not None:
        for each, part in zip(sums, parts, strict=True):
            each.add_(summed(part, group))


def _base(buffers: Buffers, batch: Batch) -> Tensor:
    """A point so near the rows that their deviations from it lose nothing in their precision."""
    x, mean = batch.rows, buffers.running_mean
    if batch.origin is not None:
        return batch.origin
    if batch.fill or batch.group is not None or x.layout != torch.strided:
        return mean.clone()
    first = x[..., 0, :] if batch.valid is None else x[..., 0, :].where(batch.valid, 0)
    return mean.where(buffers.weight[..., None] > 0, first).to(exact_dtype(x, buffers.basis.dtype))


def _counts(batch: Batch) -> tuple[Tensor, Tensor | int]:
    """The rows of all workers, and of those after this one."""
    rows, device = batch.rows.shape[-2], batch.rows.device
    if batch.group is None:
        return torch.full((), rows, dtype=torch.float64, device=device), 0
    (counts,) = gathered((rows,), device, batch.group)
    return counts.sum().double(), counts[dist.get_rank(batch.group) + 1 :].sum()


def _weighted_sum(pieces: Iterator[Weighed]) -> tuple[Tensor, list[Weighed]]:
    """The sum, and the piece if there is only one, which then needn't be made again."""

    def total(piece: Tensor, weights: Tensor | None) -> Tensor:
        return piece.sum(-2) if weights is None else weights[:, 0].to(piece.dtype) @ piece

    only = [next(pieces)]
    offset = total(*only[0])
    for piece in pieces:
        only, offset = [], widened(offset) + total(*piece)
    return offset, only


def _age(buffers: Buffers, count: Tensor, rate: float, fade: Callable[[Tensor], None]) -> Tensor:
    """Let the past fade by ``count`` rows, take in their squared weights, and return their sum."""
    if not rate:
        buffers.squared_weight.add_(count)
        return count
    faded = count.mul(-rate).expm1_()
    added = faded / math.expm1(-rate)
    fade(faded + 1)
    buffers.squared_weight.addcmul_(added, faded.add_(2), value=1 / (1 + math.exp(-rate)))
    return added


def _may_round(rows: Tensor, center: Tensor, dtype: torch.dtype) -> bool:
    """Whether the noise in ``rows`` stands clear of what products in ``dtype`` round away.

    The last pivots of a few rows' Gram matrix are what the strongest directions leave of a row.
    """
    count, features = rows.shape[-2:]
    is_narrow = features <= NARROW
    if count <= _FEW_ROWS or (is_narrow and rows.numel() * features < _LEAST_NARROW_WORK):
        return False
    if is_double(dtype) or not is_free_to_read(rows):
        return not is_narrow
    few = widened(rows[..., :: count // _FEW_ROWS, :][..., :_FEW_ROWS, :]) - center
    factor, failures = torch.linalg.cholesky_ex(few @ few.mH)
    noise = squared(factor.diagonal(0, -2, -1)).amin(-1) / features
    return not failures.any() and bool((noise > clear_noise(dtype) * _energy(rows) / count).all())


def clear_noise(dtype: torch.dtype) -> float:
    """The share of the total variance that products in ``dtype`` resolve with room to spare."""
    return _CLEAR_FLOORS * gram_error(dtype)


def _energy(rows: Tensor) -> Tensor:
    lengths: Tensor = torch.linalg.vector_norm(rows, 2, -1)
    return lengths.square().sum(-1)


def _add_products(scatter: Tensor, rough_trace: Tensor, rows: Tensor) -> None:
    if not is_double(rows.dtype):
        rough_trace.add_(_energy(rows))
    elif rows.shape[-2] <= _FEW_ROWS or rows.shape[-1] <= PANEL // 2:
        (scatter.addmm_ if scatter.ndim == 2 else scatter.baddbmm_)(rows.mH, rows)
        return
    add_lower_gram(scatter, rows)


def hermitian(scatter: Tensor, factors: Tensor, dtype: torch.dtype) -> Tensor:
    """Both halves, times ``factors`` on either side. By panels, it takes no double copy."""
    whole = torch.empty_like(scatter, dtype=dtype)
    for start in range(0, scatter.shape[-1], PANEL):
        end = start + PANEL
        panel = scatter[..., start:end, :end] * factors[..., None, :end]
        panel = panel.mul_(factors[..., start:end, None]).to(dtype)
        corner = panel[..., start:]
        corner.tril_().add_(corner.tril(-1).mH)
        whole[..., start:end, :end] = panel
        if start:
            whole[..., :start, start:end] = panel[..., :start].mH
    return whole
