"""What logits predict: the KL divergence from the original, and a language model's perplexity."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..layers.calibration import mapped, named_tensors
from .outputs import Output, in_pieces
from .reference import Reference, StandIns

_USUAL_LENGTH = 2048  # tokens; longer contexts are calibrated at about this
_FAR_SHORTER = 4


class Predictions(NamedTuple):
    """Means over the held-out tokens or samples, each ``None`` if the model has no such thing."""

    kl_divergence: float | None = None
    perplexity_before: float | None = None
    perplexity_after: float | None = None


def short_sequences(reference: Reference) -> list[str]:
    """A note, if the batches leave most of a language model's context untried."""
    context = getattr(vars(reference.model).get("config"), "max_position_embeddings", None) or 0
    if not 0 < reference.longest * _FAR_SHORTER <= min(context, _USUAL_LENGTH):
        return []
    return [
        f"The batches have at most {reference.longest} tokens, and the model takes {context}. It "
        "may be far worse on longer text; calibrate on sequences as long as those that you use."
    ]


@torch.no_grad()
def predictions(reference: Reference, layers: StandIns) -> Predictions:
    """Of the first output that is logits."""
    if not reference.logits:
        return Predictions()
    name, (key, shift) = reference.logits[0], _what_is_predicted(reference)
    divergence, count, surprises = 0.0, 0, list[list[Tensor]]()
    for index in reference.held_out:
        pair = [reference.outputs(index, each).get(name) for each in ({}, layers)]
        before, after = pair
        if before is None or after is None or before.values.shape != after.values.shape:
            continue
        for want, have in zip(in_pieces(before.rows()), in_pieces(after.rows()), strict=True):
            want, have = (_log_probabilities(piece) for piece in (want, have))
            terms = (want - have).mul_(want.exp()).where(want > -math.inf, 0)
            divergence, count = divergence + float(terms.sum()), count + len(want)
        if key is not None:
            tokens = _tokens(reference.batches[index], key)
            surprises.append([_surprises(output, tokens, shift) for output in (before, after)])
    means = [torch.cat(each).mean() for each in zip(*surprises, strict=True)]
    perplexities = [float(mean.exp()) for mean in means if not mean.isnan()]
    return Predictions(max(divergence, 0.0) / max(count, 1), *perplexities)


def _log_probabilities(logits: Tensor) -> Tensor:
    return logits.log_softmax(-1, dtype=torch.promote_types(logits.dtype, torch.float32))


def _tokens(batch: Any, key: str) -> Tensor:
    """Labels are the same tokens, with -100 where one doesn't count."""
    tokens = dict(named_tensors(batch))[key]
    labels = batch.get("labels") if isinstance(batch, Mapping) and key == "input_ids" else None
    return labels if isinstance(labels, Tensor) and labels.shape == tokens.shape else tokens


def _surprises(output: Output, tokens: Tensor, shift: int) -> Tensor:
    """``-log p`` of each real token, as predicted ``shift`` places before it."""
    tokens, length = tokens.to(output.values.device)[:, shift:].long(), tokens.shape[1] - shift
    counts = tokens >= 0
    if output.real is not None:
        counts &= output.real[:, shift:] & output.real[:, :length]
    found = []
    for logits, targets in zip(output.values[:, :length], tokens.clamp_min(0), strict=True):
        found.append(-_log_probabilities(logits).gather(1, targets[:, None])[:, 0])
    return torch.stack(found)[counts]


def _what_is_predicted(reference: Reference) -> tuple[str | None, int]:
    """The batch's tokens that the model predicts from those before, and how many places ahead.

    Changing one of them must change later logits, and no earlier ones.
    """
    name, batch = reference.logits[0], reference.batches[0]
    if (output := reference.outputs(0, {}).get(name)) is None or output.values.ndim != 3:
        return None, 0
    logits, places = output.values[0], torch.arange(output.values.shape[1], device="cpu")
    places = places if output.real is None else places[output.real[0].cpu()]
    for key, tokens in named_tensors(batch):
        fits = tokens.shape == output.values.shape[:2] and not tokens.is_floating_point()
        if not fits or len(places) < 3 or any(word in key for word in ("mask", "position", "type")):
            continue
        at, changed = int(places[len(places) // 2]), tokens.clone()
        changed[0, at] = abs(max(int(tokens[0, at]), 0) - 1)
        variant = mapped(batch, lambda _, t, old=tokens, new=changed: new if t is old else t)  # type: ignore[misc]
        after = reference.outputs(0, {}, variant)[name].values[0]
        moved = (after - logits).nan_to_num_(0).abs_().amax(-1).cpu()
        slight = 0.1 * moved[places[places > at]].max()
        if moved[places[places < at]].max() < slight:
            return key, int(moved[at] >= slight)
    return None, 0
