"""``autocorrelated=True``: the running energies of the octaves, from which the rules learn it."""

import math

import torch
from torch import Tensor

from ...operators.autocorrelation import chance_correlation, haar_details, octave_energies
from ...operators.precision import squared, widened
from ...rules.autocorrelation import Autocorrelation
from ..state import Layout, State
from .outliers import SubspaceModel

_BLOCKS, _LEAST_BLOCKS = 256, 4
_MOST_OCTAVES = 24
_LONGER_MEMORY = 4  # than the covariance's, since the slowest octaves gain a detail so seldom


def layout(features: int, half_life: float | None, dtype: torch.dtype) -> Layout:
    """One stream's state. What is slower than the memory looks like a mean to the covariance."""
    wanted = math.ceil(math.log2(2 * half_life + 1)) if half_life else _MOST_OCTAVES
    octaves, real = (min(wanted, _MOST_OCTAVES), features), torch.float64
    sums = {"pending_sums": (octaves, dtype), "block_sums": ((_BLOCKS, features), dtype)}
    numbers = {"octaves": (2, *octaves), "autocorrelation": (2,), "rows_summed": ()}
    return sums | {name: (shape, real) for name, shape in numbers.items()}


def record(state: State, rows: Tensor, model: SubspaceModel, rate: float) -> None:
    """Take in the ``rows`` that one stream is about to add, and renew its ``autocorrelation``."""
    earlier, count = round(float(state.rows_summed)), float(state.rows_held) + len(rows)
    rows, state.rows_summed = rows.to(state.pending_sums.dtype), state.rows_summed + len(rows)
    state.octaves = octaves = state.octaves * math.exp(-rate * len(rows) / _LONGER_MEMORY)
    state.pending_sums, state.block_sums = state.pending_sums.clone(), state.block_sums.clone()
    if details := haar_details(rows, state.pending_sums, earlier):
        own, left = octave_energies(details, model.basis, model.factors)
        # A component that isn't known yet must not outweigh all the noise that follows.
        deviations = model.deviations(rows)
        noise = widened(squared(deviations - model.fitted(deviations))).mean()
        octaves[0, : len(details)] += own
        octaves[1, : len(details)] += (left / noise).nan_to_num_(0.0, 0.0)
    samples = 2 * math.tanh(rate * count / 2) / rate if rate else count  # Kish's, of the weights
    factors = 1 if model.factors is None else model.factors.double()
    energies = torch.stack([octaves[0] * factors**2, octaves[1]])
    blocks, level = _recent_blocks(state.block_sums, rows, earlier, rate)
    slow_share = (energies[0, level:].sum() / energies[0].sum()).nan_to_num(0.0)
    chance = 0.0
    if len(blocks) >= _LEAST_BLOCKS:
        chance = float(slow_share**2 * chance_correlation([blocks * factors]))
    found = Autocorrelation.of(energies, max(samples, 1), chance)
    state.autocorrelation = octaves.new_tensor(found)


def _recent_blocks(history: Tensor, rows: Tensor, earlier: int, rate: float) -> tuple[Tensor, int]:
    """The memory as sums of ``2^level`` rows, and that level. ``history`` is their ring."""
    count, memory = earlier + len(rows), 2 / rate if rate else math.inf
    before, level = (
        math.ceil(math.log2(max(min(n, memory) / _BLOCKS, 1))) for n in (earlier, count)
    )
    if level > before:
        joined = history.unflatten(0, (-1, min(2 ** (level - before), _BLOCKS))).sum(1)
        history.zero_()[: len(joined)] = joined
    rows = rows[-((_BLOCKS - 1) << level) :]
    blocks = torch.arange(count - len(rows), count, device=rows.device) >> level
    is_new = (blocks << level) >= earlier
    history.index_fill_(0, blocks[is_new] % _BLOCKS, 0).index_add_(0, blocks % _BLOCKS, rows)
    whole = count >> level
    held = int(min(whole, memory / 2**level, _BLOCKS - 1))
    return history[torch.arange(whole - held, whole, device=rows.device) % _BLOCKS], level
