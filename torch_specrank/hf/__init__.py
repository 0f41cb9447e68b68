"""Hugging Face models: ranks under the ``Trainer``, LoRA, and compressed checkpoints."""

from ..extras import needs_extra

with needs_extra("hf"):
    from .callback import RankCallback
    from .loading import load_pretrained
    from .lora import add_lora
    from .scheduling import SchedulerCallback

__all__ = ["RankCallback", "SchedulerCallback", "add_lora", "load_pretrained"]
