"""Rank scheduling and monitoring: python -m benchmarks.layers [SECTION ...]"""

import copy
import statistics
import time
from contextlib import ExitStack
from functools import partial
from itertools import product

import torch
import torch.nn.functional as F
from torch import nn

import torch_specrank as sr
from benchmarks import datasets
from benchmarks.timing import row, run_sections, table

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


def learn_digits(rank, seed=0, epochs=12, batch=64, lr=1e-3):
    """Train 784-256-256-10 on 8,000 digits, dense if ``rank`` is None; test on the other 2,000."""
    images, labels = datasets.mnist()
    x = images.flatten(1) / 255
    torch.manual_seed(seed)
    kind = nn.Linear if rank is None else partial(sr.LowRankLinear, rank=rank)
    model = nn.Sequential(kind(784, 256), nn.ReLU(), kind(256, 256), nn.ReLU(), nn.Linear(256, 10))
    optimizer = torch.optim.Adam(model.parameters(), lr)
    scheduler = rank and sr.RankScheduler(model, optimizer)
    for _ in range(epochs):
        for rows in torch.randperm(8000).split(batch):
            optimizer.zero_grad()
            F.cross_entropy(model(x[rows]), labels[rows]).backward()
            optimizer.step()
            if scheduler:
                scheduler.step()
    return model, accuracy(model, x[8000:], labels[8000:])


def growth():
    table("784-256-256-10 on 8,000 digits", "Start", "Last ranks", "Parameters", "Accuracy by seed")
    for rank in (None, 2, 128):
        models, percents = zip(*(learn_digits(rank, seed) for seed in range(3)), strict=True)
        ranks = rank and "; ".join(f"{model[0].rank}, {model[2].rank}" for model in models)
        scores = ", ".join(f"{percent:.1f}" for percent in percents)
        row(rank or "dense", ranks or "", max(map(size, models)), scores)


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


def monitoring_transformer():
    import transformers

    from benchmarks import pretrained

    model = transformers.AutoModel.from_pretrained("facebook/dinov2-small").train()
    batches = F.interpolate(pretrained.cifar()[0][:96], 112, mode="bilinear").split(8)
    ways = {"The defaults": {}, "`max_rows=512`": {"max_rows": 512}}
    twins = [copy.deepcopy(model) for _ in range(1 + len(ways))]
    optimizers = [torch.optim.SGD(twin.parameters(), lr=1e-6) for twin in twins]

    def step(turn, pictures):
        optimizers[turn].zero_grad()
        twins[turn](pictures).pooler_output.square().mean().backward()
        optimizers[turn].step()

    for turn in range(len(twins)):
        step(turn, batches[0])
    seconds, ranks = [0.0] * len(twins), [None] * len(twins)
    with ExitStack() as stack:
        pairs = zip(twins[1:], ways.values(), strict=True)
        monitors = [None, *(stack.enter_context(sr.RankMonitor(m, **way)) for m, way in pairs)]
        for pictures, turn in product(batches, range(len(twins))):
            start = time.perf_counter()
            step(turn, pictures)
            if pictures is batches[-1] and turn:
                ranks[turn] = torch.tensor(list(monitors[turn].ranks().values()))
            seconds[turn] += time.perf_counter() - start
    title = f"DINOv2-small: 12 steps of {seconds[0] / 12:.2f} s, and one ranks()"
    table(title, "RankMonitor", "Time added", "Ranks over those of all rows: 10%, 50%, 90%")
    for turn, name in enumerate(ways, 1):
        shares = (ranks[turn] / ranks[-1]).quantile(torch.tensor([0.1, 0.5, 0.9]))
        row(name, f"{seconds[turn] / seconds[0] - 1:+.0%}", ", ".join(f"{s:.2f}" for s in shares))


def collapse():
    """The last MLP of distilgpt2 is then cut to its four strongest directions, and a trace more."""
    from benchmarks.language_models import Task

    task, name = Task("distilgpt2"), "transformer.h.5.mlp.c_proj"
    batches, weight = task.windows("valid", 32).split(4), task.model.get_submodule(name).weight
    ways = {"Defaults": {}, "`rankme=True`": {"rankme": True}, '`rule="auto"`': {"rule": "auto"}}

    @torch.no_grad()
    def watched(**options):
        with sr.RankMonitor(task.model, **options) as monitor:
            for ids in batches:
                task.model.transformer(ids)
        return monitor.ranks()

    healthy = {label: watched(**options) for label, options in ways.items()}
    left, values, right = torch.linalg.svd(weight.detach(), full_matrices=False)
    weight.data = left * values.where(values >= values[3], values / 100) @ right
    table("distilgpt2", "RankMonitor", "Its layers: least, median, most", "One layer", "Collapsed")
    for label, ranks in healthy.items():
        spread = ", ".join(str(int(f(ranks.values()))) for f in (min, statistics.median, max))
        row(label, spread, ranks[name], watched(layers=[name], **ways[label])[name])
    plain, full, _ = (torch.tensor([*ranks.values()]) for ranks in healthy.values())
    print(f"\n`rankme` moves a rank by {int((plain - full).abs().max())} at most.")


if __name__ == "__main__":
    run_sections([growth, scheduling, monitoring, monitoring_transformer, collapse])
