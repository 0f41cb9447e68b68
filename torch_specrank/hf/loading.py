"""Opening the folder that a compressed model's ``save_pretrained`` wrote."""

import copy
import json
import os
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, cast

import torch
from safetensors.torch import load_file
from torch import Tensor
from transformers import AutoConfig, GenerationConfig, PreTrainedModel

from ..layers.dense import is_dense
from ..layers.replacing import replace_layer
from ..layers.saving import FACTOR_KEYS, load_resized

_WEIGHTS = "model.safetensors"
_LAYER_KEYS = (*(key for pair in FACTOR_KEYS for key in pair), "bias", "1.bias")


def load_pretrained(cls: Any, folder: str | os.PathLike[str], **options: Any) -> PreTrainedModel:
    """``cls.from_pretrained(folder)`` for a model that :func:`.compress` made.

    The stock loader doesn't know the factors, and gives their layers random weights.

    Args:
        cls: a model class of transformers, or an auto class such as ``AutoModel``.
        folder: what ``save_pretrained`` wrote, before or after :func:`.to_sequential`.
        **options: for ``from_pretrained``, such as ``dtype`` and ``attn_implementation``.

    Returns:
        The model, with its low-rank layers.

    Raises:
        FileNotFoundError: if the folder has no weights in safetensors.
        ValueError: if its factors don't fit ``cls``.

    Example:
        >>> import tempfile, transformers
        >>> from torch_specrank import hf
        >>> config = transformers.GPT2Config(n_embd=32, n_layer=1, n_head=2, n_positions=8)
        >>> ids = torch.randint(50, (64, 8))
        >>> smaller = sr.compress(transformers.GPT2Model(config).eval(), ids, size=0.5, layers="h")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     smaller.save_pretrained(folder)
        ...     loaded = hf.load_pretrained(transformers.AutoModel, folder)
        >>> torch.allclose(loaded(ids)[0], smaller(ids)[0], atol=1e-5)
        True
    """
    folder = Path(folder)
    state = _read_weights(folder)
    for name in ("dtype", "torch_dtype"):
        if options.get(name) == "auto":  # the default, which a config would take for a dtype
            del options[name]
    reader = getattr(cls, "config_class", None) or AutoConfig
    config, options = reader.from_pretrained(folder, return_unused_kwargs=True, **options)
    options.pop("name_or_path", None)
    with torch.device("meta"):
        outline = getattr(cls, "from_config", cls)(copy.deepcopy(config))
    # The stock loader does the rest: names, ties and dtypes. Zeros stand in for the factors.
    factors = {}
    for name, prefix in _factored_layers(outline, state).items():
        factors[name] = {
            key: state.pop(prefix + key) for key in _LAYER_KEYS if prefix + key in state
        }
        dtype = next(iter(factors[name].values())).dtype
        for key, value in outline.get_submodule(name).named_parameters():
            state[prefix + key] = torch.zeros(value.shape, dtype=dtype)
    model, findings = type(outline).from_pretrained(
        None, config=config, state_dict=state, output_loading_info=True, **options
    )
    strays = [key for key in findings["unexpected_keys"] if key.endswith((".up", ".down"))]
    if strays and any(key.startswith(_body(model)) for key in findings["missing_keys"]):
        raise ValueError(
            f"{type(model).__name__} has no layer for {strays[0]}; use the saved class."
        )
    if offloaded := [name for name in factors if model.get_submodule(name).weight.is_meta]:
        raise ValueError(
            f"The device_map would offload {offloaded[0]}, and factored layers can't be offloaded; "
            "give them a device to run on, or leave device_map out."
        )
    for name, saved in factors.items():
        replace_layer(model, name, load_resized(model.get_submodule(name), saved))
    if model.can_generate() and (folder / "generation_config.json").exists():
        model.generation_config = GenerationConfig.from_pretrained(folder)
    model.name_or_path = model.config.name_or_path = str(folder)
    return cast(PreTrainedModel, model)


def _read_weights(folder: Path) -> dict[str, Tensor]:
    index = folder / f"{_WEIGHTS}.index.json"
    if (folder / _WEIGHTS).exists():
        shards = {_WEIGHTS}
    elif index.exists():
        shards = set(json.loads(index.read_text(encoding="utf-8"))["weight_map"].values())
    else:
        raise FileNotFoundError(f"{folder} has no {_WEIGHTS}; name a folder of save_pretrained.")
    return {
        key: value for shard in sorted(shards) for key, value in load_file(folder / shard).items()
    }


def _body(model: PreTrainedModel) -> str:
    """How the names start in the part under the head."""
    return "" if model.base_model is model else f"{model.base_model_prefix}."


def _factored_layers(model: PreTrainedModel, state: dict[str, Tensor]) -> dict[str, str]:
    """Each layer that ``state`` holds as factors, and how its keys start there."""
    body = f"{model.base_model_prefix}."
    saved = {
        key.removesuffix(up)
        for up, down in FACTOR_KEYS
        for key in state
        if key.endswith(f".{up}") and key.removesuffix(up) + down in state
    }
    names = [name for name, layer in model.named_modules() if is_dense(layer)]
    found: dict[str, str] = {}
    for spelt in (str, partial(_earlier_name, model)):
        for name in names:
            if saved and name not in found:
                own = f"{spelt(name)}."
                # A model with a head may open one without, and the reverse.
                for prefix in saved & {own, own.removeprefix(body), body + own}:
                    found[name] = prefix
                    saved.remove(prefix)
    return found


def _earlier_name(model: PreTrainedModel, name: str) -> str:
    """transformers saves some layers under other names, and so it did for our earlier releases."""
    # The helper is private. It also fails on a layer that would be joined with others.
    with suppress(Exception):
        from transformers.core_model_loading import revert_weight_conversion

        (key,) = revert_weight_conversion(model, {f"{name}.up": torch.zeros(1, 1)})
        return str(key).removesuffix(".up")
    return name
