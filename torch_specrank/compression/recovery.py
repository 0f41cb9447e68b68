"""Distilling the original's behaviour into the factored layers."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial

import torch
from torch import Tensor, nn

from ..layers.activations import as_rows
from ..layers.calibration import mapped, shown
from ..layers.low_rank import LowRank
from ..layers.padding import Tokens
from ..operators.precision import compute_dtype
from .reference import Reference

# Set on ResNet-20, and checked on MiniLM.
_STEP = 0.025  # Adam's longest, as a share of a parameter's typical entry
_LAYER_WEIGHT = 1.5  # of the layers' own errors; the outputs alone are soon learnt by heart
_SHIFT = 1 / 8  # of a picture's side
_WARM_UP = 0.1  # of the steps
_CHECKS = 4
_EARLY_RISE = 1.5  # in the error at the first check; a falling rate often makes up for it
_SLOWING = 8  # of the rate, when it has done harm; language models need that twice


@contextmanager
def _recording(
    model: nn.Module, names: list[str], tokens: Tokens
) -> Iterator[dict[str, list[Tensor]]]:
    """Yields the real rows of each call of these layers."""
    calls: defaultdict[str, list[Tensor]] = defaultdict(list)

    def record(name: str, layer: nn.Module, _: object, output: Tensor) -> None:
        rows = as_rows(layer, output, tokens=tokens)
        # The next layer may work in place.
        calls[name].append(rows.to(compute_dtype(rows.dtype), copy=True))

    with ExitStack() as hooks:
        for name in names:
            hook = partial(record, name)
            hooks.enter_context(model.get_submodule(name).register_forward_hook(hook))
        yield calls


def _shifted(seed: int, name: str, values: Tensor) -> Tensor:
    """Pictures ``(N, C, H, W)`` moved a little, each its own way. The original labels them anew."""
    if values.ndim != 4 or values.shape[1] > 4 or "mask" in name:
        return values
    generator = torch.Generator(values.device).manual_seed(seed)
    for axis in (2, 3):
        side, shape = values.shape[axis], [len(values), 1, 1, 1]
        reach = int(_SHIFT * side)
        shifts = torch.randint(-reach, reach + 1, shape, generator=generator, device=values.device)
        places = torch.arange(side, device=values.device).view(-1, *[1] * (3 - axis)) + shifts
        mirrored = side - 1 - (side - 1 - places.abs()).abs()
        values = values.gather(axis, mirrored.expand(values.shape))
    return values


def _distance(found: Tensor, expected: Tensor, are_roots: bool) -> Tensor:
    """The squared error, or for the roots of probabilities half the KL divergence.

    The two agree while they are small, but the first would let unlikely words fall to nothing.
    """
    if not are_roots:
        return (found - expected).square().sum()
    tiny = torch.finfo(found.dtype).tiny
    return (
        expected.square() * (expected.clamp_min(tiny).log() - found.clamp_min(tiny).log())
    ).sum()


def _loss(reference: Reference, layers: Mapping[str, LowRank], index: int, step: int) -> Tensor:
    """The outputs' squared relative errors, and the mean of the factored layers'."""
    tokens, names = reference.tokens[index], list(layers)
    batch = mapped(reference.batches[index], partial(_shifted, step))
    with torch.no_grad(), _recording(reference.model, names, tokens) as taught:
        expected = reference.run(index, {}, batch)
    with _recording(reference.model, names, tokens) as learnt:
        found = reference.run(index, layers, batch)
    terms = [
        reference.weights[name] * _distance(found[name], values, name in reference.logits)
        for name, values in expected.items()
        if found[name].shape == values.shape
    ]
    for name in names:
        for want, have in zip(taught[name], learnt[name], strict=False):
            if want.shape == have.shape:
                # A layer may give one row to the whole batch, or the same row to every token.
                energy = (want - want.mean(0)).square().sum().maximum(1e-3 * want.square().sum())
                error = (have - want).square().sum() / energy.where(energy > 0, 1)
                terms.append(_LAYER_WEIGHT / len(names) * error)
    return torch.stack([term.to(terms[0]) for term in terms]).sum()


@torch.no_grad()
def _load(targets: list[Tensor], state: list[Tensor]) -> None:
    for target, values in zip(targets, state, strict=True):
        target.copy_(values)


class _Trainer:
    """Adam at a rate in proportion to each parameter, on copies in at least single precision."""

    def __init__(self, parameters: list[Tensor], steps: int, rate: float) -> None:
        self._parameters, self.rate = parameters, rate
        self._copies = [p.detach().to(compute_dtype(p.dtype), copy=True) for p in parameters]
        groups = [
            {"params": [values], "lr": rate * float(values.square().mean().sqrt())}
            for values in self._copies
        ]
        self._optimizer, warm = torch.optim.Adam(groups, betas=(0.9, 0.99)), _WARM_UP * steps
        self._schedule = torch.optim.lr_scheduler.LambdaLR(
            self._optimizer,
            lambda step: min((step + 1) / (warm + 1), (steps - step) / (steps - warm)),
        )

    def step(self, loss: Tensor) -> None:
        gradients = torch.autograd.grad(
            loss, self._parameters, allow_unused=True, materialize_grads=True
        )
        for values, gradient in zip(self._copies, gradients, strict=True):
            values.grad = gradient.to(values.dtype).nan_to_num(0, 0, 0)
        with torch.device("cpu"):  # for Adam's count of steps, whatever the default device
            self._optimizer.step()
        self._schedule.step()
        _load(self._parameters, self._copies)


def recover(reference: Reference, layers: Mapping[str, LowRank], steps: int) -> None:
    """Train ``layers`` for ``steps`` batches, and keep the state that does best on the held-out.

    If a check shows that the rate does harm, training goes on from the best state at a lower one.
    """
    trained = [
        p.requires_grad_() for layer in layers.values() for p in layer.parameters() if p.numel()
    ]
    if not trained:
        return

    def held_out_error() -> float:
        return max(reference.errors(layers, reference.held_out).values())

    least = untrained = held_out_error()
    allowed = _EARLY_RISE * untrained
    best = [parameter.detach().clone() for parameter in trained]
    trainer, order = _Trainer(trained, steps, _STEP), list[int]()
    generator, count = torch.Generator("cpu").manual_seed(0), len(reference.seen)
    for step in shown(range(1, steps + 1), "Recovering", reference.progress):
        order = order or torch.randperm(count, generator=generator, device="cpu").tolist()
        with torch.enable_grad():
            loss = _loss(reference, layers, reference.seen[order.pop()], step)
            if not loss.requires_grad:
                raise ValueError("recover needs gradients; take torch.no_grad out of the forward.")
            trainer.step(loss)
        if step == steps or step % math.ceil(steps / _CHECKS) == 0:
            if (error := held_out_error()) < least:
                least = error
                _load(best, trained)
            if error <= allowed:
                allowed = max(error, untrained)
            elif step < steps:
                _load(trained, best)
                trainer = _Trainer(trained, steps - step, trainer.rate / _SLOWING)
                allowed = untrained
    _load(trained, best)
