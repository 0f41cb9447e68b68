"""Logging ranks from a ``Trainer``."""

from typing import TYPE_CHECKING, Any

from transformers import TrainerCallback

from ..arguments import checked_count
from ..monitor.monitor import RankMonitor

if TYPE_CHECKING:  # it takes seconds to import
    from transformers import Trainer


class RankCallback(TrainerCallback):
    """Logs a :class:`.RankMonitor`'s ``metrics()`` each time that a ``Trainer`` logs its loss.

    They go wherever the loss goes, and like it they cover the training steps since the last log.
    With a ``half_life`` the older steps fade instead. Evaluation is not watched.

    Args:
        trainer: the one that it is added to, by ``trainer.add_callback(RankCallback(trainer))``.
        **options: as in :class:`.RankMonitor`, such as ``layers``, ``heads`` and ``rankme``.
            ``every`` counts training steps, and the others stay compiled.

    Raises:
        TypeError: if ``trainer`` is no ``Trainer``.
        ValueError: as :class:`.RankMonitor` does.
    """

    def __init__(self, trainer: "Trainer", **options: Any) -> None:
        if not hasattr(trainer, "callback_handler"):
            raise TypeError("Pass the Trainer: trainer.add_callback(RankCallback(trainer)).")
        self._every = checked_count("every", options.pop("every", 1))
        self._trainer, self._options = trainer, options
        self._monitor = self._new_monitor()  # so that a wrong option fails here

    def _new_monitor(self) -> RankMonitor:
        assert self._trainer.model is not None
        return RankMonitor(self._trainer.model, **self._options)

    def on_train_begin(self, *_: Any, **__: Any) -> None:
        self._monitor.__exit__()  # an interrupted step has left its hooks
        self._monitor = self._new_monitor()

    def on_step_begin(self, args: Any, state: Any, *_: Any, **__: Any) -> None:
        if not state.global_step % self._every:
            self._monitor.__enter__()

    def on_step_end(self, *_: Any, **__: Any) -> None:
        self._monitor.__exit__()

    def on_log(self, *_: Any, **given: Any) -> None:
        # Reporters come before this callback, so they would miss what it added to these logs.
        if "loss" not in given["logs"] or not (metrics := self._monitor.metrics()):
            return
        if self._options.get("half_life") is None:
            self._monitor = self._new_monitor()
        self._trainer.log(metrics)
