"""Compression, rank scheduling and monitoring: python -m benchmarks.layers [SECTION ...]"""

import copy
import sys
import time
from contextlib import ExitStack
from functools import partial
from itertools import product

import torch
import torch.nn.functional as F

import torch_specrank as sr
from benchmarks import datasets
from benchmarks.timing import race, row, run_sections, table

OPTIMIZERS = {
    "Adam": partial(torch.optim.Adam, lr=5e-3),
    "AdamW": partial(torch.optim.AdamW, lr=2e-3),
    "SGD with momentum": partial(torch.optim.SGD, lr=2.0, momentum=0.9),
}


def size(model):
    return sum(parameter.numel() for parameter in model.parameters())


@torch.no_grad()
def accuracy(model, images, labels):
    guesses = torch.cat([model(batch).argmax(1) for batch in images.split(250)])
    return 100 * float((guesses == labels).float().mean())


def learn_map(rank, optimizer, scheduled=True, steps=1200, spread=3.0, noise=0.3, seed=0):
    """Learn a noisy rank-10 map of 256 features; returns the last rank and the test loss."""
    torch.manual_seed(seed)
    left, right = torch.linalg.qr(torch.randn(2, 256, 10)).Q
    target = left * torch.linspace(spread, 1, 10) @ right.T
    layer = sr.LowRankLinear(256, 256, rank)
    optimizer = optimizer(layer.parameters())
    scheduler = sr.RankScheduler(layer, optimizer) if scheduled else None

    def loss(rows):
        x = torch.randn(rows, 256)
        return F.mse_loss(layer(x), x @ target + noise * torch.randn(rows, 256))

    for _ in range(steps):
        optimizer.zero_grad()
        loss(128).backward()
        optimizer.step()
        if scheduler:
            scheduler.step()
    return layer.rank, float(loss(4000).detach())


def compression():
    images, labels = datasets.mnist()
    model = datasets.MnistClassifier().eval()
    smaller, report = sr.compress(model, images[:2000], report=True)
    print(report)
    by_weight = copy.deepcopy(model)
    for name, layer in report.layers.items():
        if layer.rank is not None:
            kind = sr.LowRankLinear if name.startswith("fc") else sr.LowRankConv2d
            setattr(by_weight, name, kind.from_dense(getattr(model, name), layer.rank))
    models = {"original": model, "compress": smaller, "weight SVD, same ranks": by_weight}
    runs = {name: partial(accuracy, m, images[2000:], labels[2000:]) for name, m in models.items()}
    table("MNIST, 8,000 digits", "Model", "Parameters", "Accuracy", "Inference, s")
    for name, (seconds, percent) in race(runs).items():
        row(name, size(models[name]), f"{percent:.2f}%", seconds)


def scheduling():
    table("Rank-10 map", "Optimizer", "Start", "Last rank", "Test loss over fixed rank 10")
    for name, optimizer in OPTIMIZERS.items():
        fixed = learn_map(10, optimizer, scheduled=False)[1]
        for start in (2, 64):
            rank, loss = learn_map(start, optimizer)
            row(name, start, rank, f"{loss / fixed:.3f}")


def monitoring():
    import torchvision

    images, labels = datasets.mnist()
    cases = {
        "MNIST classifier, batch 128": (datasets.MnistClassifier(), images[:128], labels[:128]),
        "ResNet-18, 64 x 32 x 32": (
            torchvision.models.resnet18(num_classes=10),
            F.interpolate(images[:64] / 255, 32).expand(-1, 3, -1, -1),
            labels[:64],
        ),
    }

    def overheads(model, x, y, everies=(0, 1, 10)):
        """Seconds without a monitor and with each. Steps alternate, so drift hits all alike."""
        twins = [copy.deepcopy(model) for _ in everies]
        seconds = torch.zeros(len(everies))
        with ExitStack() as stack:
            monitors = [
                every and stack.enter_context(sr.RankMonitor(twin, every=every))
                for twin, every in zip(twins, everies, strict=True)
            ]
            for step, (turn, twin) in product(range(20), enumerate(twins)):
                start, optimizer = time.perf_counter(), torch.optim.SGD(twin.parameters(), lr=1e-4)
                optimizer.zero_grad()
                F.cross_entropy(twin(x), y).backward()
                optimizer.step()
                if step == 19 and monitors[turn]:
                    monitors[turn].ranks()
                seconds[turn] += time.perf_counter() - start
        return seconds

    table("RankMonitor over 20 steps and one ranks()", "Model", "Step, ms", "every=1", "every=10")
    for name, case in cases.items():
        runs = torch.stack([overheads(*case) for _ in range(5)])
        added = (runs[:, 1:] / runs[:, :1] - 1).median(0).values
        row(name, round(50 * float(runs[:, 0].median())), *(f"{share:+.0%}" for share in added))


if __name__ == "__main__":
    run_sections([compression, scheduling, monitoring], sys.argv[1:])
