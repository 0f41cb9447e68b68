"""The principal components of layers' inputs, and a sharing of ranks by them."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..streaming.pca import StreamingPCA
from .activations import as_rows
from .calibration import Forward, evaluating, shown
from .padding import Tokens, tokens_of

_ROWS_A_CALL = 4096


@dataclass
class InputSpectrum:
    #: Orthonormal rows.
    components: Tensor
    #: Each one's share of the variance.
    shares: list[float]


@torch.no_grad()
def input_spectra(
    model: nn.Module,
    layers: Mapping[str, nn.Module],
    count: int,
    batches: Sequence[Any],
    forward: Forward,
    progress: bool,
) -> dict[str, InputSpectrum]:
    """Up to ``count`` components for each of ``layers`` that the batches reach, without padding."""
    streams: dict[str, StreamingPCA] = {}
    last: dict[str, Any] = {"input": None}

    def observe(name: str, tokens: Tokens, layer: nn.Module, args: Any, kwargs: Any) -> None:
        x = (*args, *kwargs.values())[0]
        if x is last["input"] and streams.setdefault(name, last["stream"]) is last["stream"]:
            return  # query, key and value share their input
        rows = as_rows(layer, x, _ROWS_A_CALL, tokens=tokens)
        if not rows.isfinite().all():
            raise ValueError(f"The input of {name!r} holds NaN or infinity; check the batches.")
        if name not in streams:
            rank = min(count, rows.shape[1])
            streams[name] = StreamingPCA(
                rows.shape[1],
                rank=rank,
                max_rank=rank,
                covariance="sketch",
                every="manual",
                device=rows.device,
            )
        streams[name].update(rows)
        last.update(input=x, stream=streams[name])

    with evaluating(model):
        for batch in shown(batches, "Measuring the layers", progress):
            with tokens_of(model, batch) as tokens, ExitStack() as hooks:
                for name, layer in layers.items():
                    hook = partial(observe, name, tokens)
                    hooks.enter_context(layer.register_forward_pre_hook(hook, with_kwargs=True))
                last["input"] = None
                forward(model, batch)
    for stream in set(streams.values()):
        stream.refresh()
    return {
        name: InputSpectrum(stream.components, stream.explained_variance_ratio.tolist())
        for name, stream in streams.items()
    }


def share_ranks(
    spectra: Mapping[str, InputSpectrum],
    costs: Mapping[str, int],
    most: Mapping[str, int],
    budget: int,
) -> dict[str, int]:
    """Ranks from 1 that hold the most variance, for ``budget`` parameters at ``costs`` a rank."""
    ranks = dict.fromkeys(spectra, 1)
    budget -= sum(costs[name] for name in spectra)
    offers = [
        (-share / costs[name], place, name)
        for name, spectrum in spectra.items()
        for place, share in enumerate(spectrum.shares[1 : most[name]])
    ]
    for *_, name in sorted(offers):
        if costs[name] <= budget:
            ranks[name] += 1
            budget -= costs[name]
    return ranks
