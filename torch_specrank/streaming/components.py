"""Storing new eigenpairs, turned to agree with those that were shown before."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..operators.precision import squared, widened
from ..rank.svd import fix_signs
from .buffers import Buffers, write


class Eigenpairs(NamedTuple):
    """The leading ones of each stream, and what the buffers of the same names say of the rest."""

    basis: Tensor  # (..., width, features)
    values: Tensor  # (..., width)
    widths: list[int]
    variances: Tensor
    trace: Tensor
    lost: Tensor
    floors: list[float]


def store(buffers: Buffers, pairs: Eigenpairs, ranks: list[int], shown: list[int]) -> None:
    """Of each stream's ``ranks`` components, the first ``shown`` keep their signs."""
    basis, width = buffers.basis, pairs.values.shape[-1]
    kept = [min(*counts, width) for counts in zip(ranks, shown, strict=True)]
    earlier = basis[..., : max(kept), :].clone()
    is_steady = hasattr(buffers, "rotation")
    turned = buffers.rotation[..., : max(kept), :].to(basis.dtype) @ basis if is_steady else earlier
    basis[..., :width, :], buffers.eigenvalues[..., :width] = pairs.basis, pairs.values
    buffers.eigenvalues[..., width:].zero_()  # the basis beyond the width is never used
    if (new := basis[..., min(kept) : max(*ranks, 1), :]).numel():  # AdaptivePCA shows one at 0
        new.mul_(fix_signs(new))
    if max(kept):
        held = basis[..., : max(kept), :]
        phases = _masked(torch.linalg.vecdot(held, earlier), kept).sgn()
        held.mul_(phases.masked_fill_(phases == 0, 1)[..., None])
    buffers.running_var.copy_(pairs.variances)
    buffers.trace.copy_(pairs.trace)
    buffers.lost_variance.copy_(pairs.lost)
    write(buffers.floor, pairs.floors)
    write(buffers.width, pairs.widths)
    write(buffers.current_rank, ranks)
    if is_steady:
        _steady(buffers, turned, ranks, kept)


def _masked(columns: Tensor, counts: list[int]) -> Tensor:
    """Zero beyond each stream's count, along the last axis."""
    if min(counts) >= columns.shape[-1]:
        return columns
    limits = torch.tensor(counts, device=columns.device).view(-1, *[1] * (columns.ndim - 1))
    return columns * (torch.arange(columns.shape[-1], device=columns.device) < limits)


def _steady(buffers: Buffers, earlier: Tensor, ranks: list[int], kept: list[int]) -> None:
    """Set the rotation within the new span that comes nearest to the ``earlier`` components."""
    most, rotation = max(ranks), buffers.rotation
    overlap = _masked(widened(buffers.basis[..., :most, :] @ earlier.mH), kept)
    overlap = _masked(F.pad(overlap, (0, most - max(kept))).mT, ranks).mT
    identity = torch.eye(buffers.capacity, dtype=rotation.dtype, device=rotation.device)
    corner = identity[:most, :most].expand_as(overlap)
    rotation.copy_(identity)
    rotation[..., :most, :most] = _nearest_turn(overlap + corner - _masked(corner, ranks))


def _nearest_turn(overlap: Tensor) -> Tensor:
    """Orthonormal rows nearest to the columns of ``overlap``: the old components in the new span.

    While they lie near that span, QR gives Procrustes' answer without the wait for an SVD. The
    best kept go first, so that one which has vanished doesn't bend the others.
    """
    order = squared(overlap).sum(-2, keepdim=True).argsort(descending=True, stable=True)
    turn, triangle = torch.linalg.qr(overlap.gather(-1, order.expand_as(overlap)))
    phases = triangle.diagonal(0, -2, -1).sgn()
    turn = turn * phases.masked_fill(phases == 0, 1)[..., None, :]
    nearest: Tensor = turn.gather(-1, order.argsort().expand_as(turn)).mH
    return nearest
