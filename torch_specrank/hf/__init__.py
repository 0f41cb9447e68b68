"""Hugging Face models: logging ranks, LoRA at measured ranks, and compressed checkpoints."""

from ..extras import needs_extra

with needs_extra("hf"):
    from .callback import RankCallback
    from .loading import load_pretrained
    from .lora import add_lora

__all__ = ["RankCallback", "add_lora", "load_pretrained"]
