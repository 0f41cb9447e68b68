"""Timing contenders side by side, and printing Markdown tables."""

import statistics
import sys
import time
import weakref

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


def race(contenders, repeats=5, pause=0.15):
    """``{name: (median seconds, last result)}``. Turns alternate, so drift hits all alike."""
    seconds = {name: [] for name in contenders}
    results = {}
    for _ in range(repeats):
        for name, run in contenders.items():
            # NumPy's and torch's idle threads spin for a while, and would slow the next turn.
            time.sleep(pause if len(contenders) > 1 else 0)
            start = time.perf_counter()
            results[name] = run()
            if torch.cuda.is_available():
                torch.cuda.synchronize()
            elif torch.backends.mps.is_available():
                torch.mps.synchronize()
            seconds[name].append(time.perf_counter() - start)
    return {name: (statistics.median(seconds[name]), results[name]) for name in contenders}


def table(title, *columns):
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    text = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(text), "|", flush=True)


def peak_memory(reset=False):
    """The peak resident megabytes of this process since the last reset (Linux)."""
    if reset:
        with open("/proc/self/clear_refs", "w") as control:
            control.write("5")
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024


class TensorBytes(TorchDispatchMode):
    """The ``peak`` bytes in tensors, over those of a model's parameters at the start."""

    def __init__(self, model):
        super().__init__()
        self._held, self.peak, self._now = set(), 0, 0
        self._count(model.parameters())
        self._now = 0

    def _count(self, tensors):
        for storage in (tensor.untyped_storage() for tensor in tensors):
            if (address := storage.data_ptr()) not in self._held:
                self._held.add(address)
                self._now += storage.nbytes()
                weakref.finalize(storage, self._free, address, storage.nbytes())

    def _free(self, address, size):
        self._held.remove(address)
        self._now -= size

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self._count(each for each in tree_leaves(result) if isinstance(each, torch.Tensor))
        self.peak = max(self.peak, self._now)
        return result


def run_sections(functions=(), **others):
    """Run those that the command line names, or all."""
    sections = {function.__name__: function for function in functions} | others
    if unknown := set(sys.argv[1:]) - sections.keys():
        sys.exit(f"There is no section {min(unknown)}; choose among {', '.join(sections)}.")
    for name in sys.argv[1:] or sections:
        sections[name]()
