"""Resizing layers under a ``Trainer``."""

from typing import TYPE_CHECKING, Any

from torch import nn
from torch.nn.parallel import DistributedDataParallel
from transformers import TrainerCallback
from transformers.trainer_callback import ExportableState

from ..layers.adapters import adapters_of
from ..scheduling.scheduler import RankScheduler, checked_limits

if TYPE_CHECKING:  # it takes seconds to import
    from transformers import Trainer


class SchedulerCallback(TrainerCallback, ExportableState):
    """Runs a :class:`.RankScheduler` under a ``Trainer``, and keeps its state in the checkpoints.

    Under ``resume_from_checkpoint`` and ``load_best_model_at_end``, low-rank layers and LoRA
    adapters take the saved ranks. FSDP and DeepSpeed are refused.

    Args:
        trainer: needed only if the callback comes by ``trainer.add_callback``, as it must where
            several processes train. Otherwise pass it in ``Trainer(callbacks=[...])``.
        **options: as in :class:`.RankScheduler`, such as ``every`` and ``budget``.

    Attributes:
        scheduler: the :class:`.RankScheduler`, once the training has begun.

    Raises:
        TypeError: if ``trainer`` is no ``Trainer``.
        ValueError: under FSDP or DeepSpeed; or if several processes train, and there is no
            ``trainer``.
    """

    def __init__(self, trainer: "Trainer | None" = None, **options: Any) -> None:
        checked_limits(**{name: v for name, v in options.items() if name != "distributed"})
        self._trainer, self._options = trainer, options
        self.scheduler: RankScheduler | None = None
        if trainer is not None:
            if not hasattr(trainer, "callback_handler"):
                raise TypeError("Pass the Trainer or nothing, and the options by their names.")
            self.on_init_end(trainer.args, model=trainer.model)

    def on_init_end(self, args: Any, *_: Any, **given: Any) -> None:
        if args.fsdp or args.deepspeed:
            raise ValueError(
                "Layers that FSDP or DeepSpeed has sharded can't be resized; train with DDP, or "
                "leave SchedulerCallback out."
            )
        if args.world_size > 1 and (
            self._trainer is None or args.restore_callback_states_from_checkpoint
        ):
            raise ValueError(
                "With several processes the callback must renew DDP after a resize; add it by "
                "trainer.add_callback(SchedulerCallback(trainer)), and leave "
                "restore_callback_states_from_checkpoint off: it restores its state itself."
            )
        # The Trainer loads a checkpoint before it says that the training begins.
        for adapter in adapters_of(given["model"]).values():
            adapter.follow_loads()

    def on_train_begin(self, args: Any, state: Any, *_: Any, **given: Any) -> None:
        self.on_init_end(args, **given)
        self.scheduler = RankScheduler(given["model"], given["optimizer"], **self._options)
        saved = state.stateful_callbacks.setdefault(type(self).__name__, self.state())
        if state.global_step and saved["scheduler"]:
            self.scheduler.load_state_dict(saved["scheduler"])

    def on_step_end(self, *_: Any, **__: Any) -> None:
        assert self.scheduler is not None
        if self.scheduler.step() and self._trainer is not None:
            _renew_buckets(self._trainer.model_wrapped)

    def on_train_end(self, *_: Any, **__: Any) -> None:
        assert self.scheduler is not None
        self.scheduler.close()

    def state(self) -> dict[str, Any]:
        """What the ``Trainer`` writes to ``trainer_state.json``."""
        saved = self.scheduler and self.scheduler.state_dict()
        return {"args": self._options, "attributes": {}, "scheduler": saved}


def _renew_buckets(wrapped: nn.Module | None) -> None:
    """DDP's have fixed sizes. The Trainer holds on to the wrapper, so it is renewed in place."""
    for module in wrapped.modules() if wrapped is not None else ():
        if isinstance(module, DistributedDataParallel):
            module.__setstate__(module.__getstate__())
