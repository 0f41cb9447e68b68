"""Hugging Face models: LoRA at measured ranks, and loading compressed checkpoints."""

from ..extras import needs_extra

with needs_extra("hf"):
    from .loading import load_pretrained
    from .lora import add_lora

__all__ = ["add_lora", "load_pretrained"]
