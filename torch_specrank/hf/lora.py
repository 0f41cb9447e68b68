"""LoRA adapters whose ranks and first directions come from the layers' inputs."""

import copy
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from peft import LoraConfig, PeftModel, get_peft_model
from torch import nn

from ..layers.adapters import adapters_of, check_resizable
from ..layers.calibration import Forward, collected, default_forward
from ..layers.dispatch import check_unsharded
from ..layers.input_spectra import input_spectra, share_ranks
from ..scheduling.gradient_statistics import rank_cost

_MOST_GROWTH = 2  # times the rank that the config gives a layer, as in EVA


def add_lora(
    model: nn.Module,
    batches: Iterable[Any],
    config: LoraConfig,
    *,
    forward: Forward = default_forward,
    progress: bool = True,
) -> PeftModel:
    """``peft.get_peft_model``, with each layer's rank and first directions measured.

    The parameters that ``config.r`` would cost go to the input components that hold the largest
    shares of their layers' variance. Each linear layer gets from 1 to twice ``config.r``. Its
    ``A`` starts as those components and its ``B`` as zero, so the outputs don't change.

    Args:
        model: gets the adapters in place, as it does from PEFT.
        batches: typical inputs, as for :func:`.compress`; some hundred samples are enough.
        config: left unchanged. The result has a copy, with the ranks in its patterns.
        forward: ``forward(model, batch)`` runs a batch of any other form.
        progress: show a bar if it takes more than a few seconds.

    Returns:
        The ``PeftModel``.

    Raises:
        TypeError: if ``config`` is no ``LoraConfig``.
        ValueError: if the model has adapters already or is sharded, or the batches reach none of
            its target layers.

    References:
        LoRA is from Hu and others (2021), and a start from the components of the inputs from EVA
        (Paischer and others, 2024).

    Example:
        >>> from peft import LoraConfig
        >>> from torch_specrank import hf
        >>> model = torch.nn.Sequential(torch.nn.Linear(32, 32), torch.nn.Linear(32, 32))
        >>> model[0].weight.data[2:] = 0
        >>> config = LoraConfig(r=4, target_modules=["0", "1"])
        >>> tuned = hf.add_lora(model, torch.randn(256, 32), config)
        >>> tuned.peft_config["default"].rank_pattern
        {'0': 6, '1': 2}
    """
    if not isinstance(config, LoraConfig) or config.peft_type != "LORA":
        raise TypeError(f"config must be a peft.LoraConfig, but is a {type(config).__name__}.")
    check_unsharded(model, "add_lora")
    if hasattr(model, "peft_config"):
        raise ValueError("The model has adapters already; merge or unload them first.")
    check_resizable(config)
    batches, config = collected(batches), copy.deepcopy(config)
    if config.init_lora_weights in ("eva", False):  # the layers must start unchanged
        config.init_lora_weights, config.eva_config = True, None
    with _undone_on_failure(model):
        tuned = get_peft_model(model, config)
        assert isinstance(tuned, PeftModel)
        adapters = adapters_of(tuned)
        most = {name: min(_MOST_GROWTH * a.rank, a.full_rank) for name, a in adapters.items()}
        layers = {name: adapter.module for name, adapter in adapters.items()}
        count = max(most.values(), default=0)
        spectra = input_spectra(model, layers, count, batches, forward, progress)
        if not spectra:
            raise ValueError("The batches reach no linear layer among config.target_modules.")
        costs = {name: rank_cost(adapters[name]) for name in spectra}
        budget = sum(cost * adapters[name].rank for name, cost in costs.items())
        for name, rank in share_ranks(spectra, costs, most, budget).items():
            up = adapters[name].up
            adapters[name].set_factors(up.new_zeros(len(up), rank), spectra[name].components[:rank])
    return tuned


@contextmanager
def _undone_on_failure(model: nn.Module) -> Iterator[None]:
    """PEFT swaps layers and freezes weights in place, before the batches can be tried."""
    children = [(module, dict(module.named_children())) for module in model.modules()]
    trained = [(value, value.requires_grad) for value in model.parameters()]
    try:
        yield
    except BaseException:
        for module, named in children:
            for name, child in named.items():
                setattr(module, name, child)
        for value, flag in trained:
            value.requires_grad_(flag)
        vars(model).pop("peft_config", None)
        raise
