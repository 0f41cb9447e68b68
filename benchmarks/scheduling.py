"""RankScheduler against an even allocation: python -m benchmarks.scheduling [SECTION ...]"""

import gzip
import math
import statistics
import time
from functools import partial

import torch
import torch.nn.functional as F
from torch import nn

import torch_specrank as sr
from benchmarks import datasets, pretrained
from benchmarks.timing import TensorBytes, row, run_sections, table

CONTEXT, HEADS, WIDTH = 64, 4, 128


class Block(nn.Module):
    def __init__(self, linear):
        super().__init__()
        self.q, self.k, self.v, self.o = (linear(WIDTH, WIDTH) for _ in range(4))
        self.fc, self.proj = linear(WIDTH, 4 * WIDTH), linear(4 * WIDTH, WIDTH)
        self.first, self.second = nn.LayerNorm(WIDTH), nn.LayerNorm(WIDTH)
        rates = 1000 ** -torch.linspace(0, 1, WIDTH // HEADS // 2)
        angles = torch.arange(CONTEXT)[:, None, None] * rates
        self.turn = torch.polar(torch.ones_like(angles), angles)

    def rotated(self, x):
        pairs = torch.view_as_complex(x.unflatten(-1, (HEADS, -1, 2)))
        return torch.view_as_real(pairs * self.turn).flatten(-2).transpose(1, 2)

    def forward(self, x):
        h = self.first(x)
        q, k = self.rotated(self.q(h)), self.rotated(self.k(h))
        v = self.v(h).unflatten(-1, (HEADS, -1)).transpose(1, 2)
        mixed = F.scaled_dot_product_attention(q, k, v, is_causal=True)
        x = x + self.o(mixed.transpose(1, 2).flatten(2))
        return x + self.proj(F.relu(self.fc(self.second(x))))


class LanguageModelRun:
    """Two blocks of rank 16 learn the bytes of WikiText-2 for 400 steps."""

    def __init__(self, seed, scheduled, steps=400):
        torch.manual_seed(seed)
        self.text = wikitext("test")
        self.batches = torch.randint(len(self.text) - CONTEXT - 1, (steps, 8))
        embedding, head = nn.Embedding(128, WIDTH), nn.Linear(WIDTH, 128)
        nn.init.normal_(embedding.weight, std=0.3)
        blocks = [Block(partial(sr.LowRankLinear, rank=16, bias=False)) for _ in range(2)]
        self.model = model = nn.Sequential(embedding, *blocks, nn.LayerNorm(WIDTH), head)
        factors = [each for each in model[1:3].parameters() if each.ndim == 2]
        others = [each for each in model.parameters() if all(each is not f for f in factors)]
        groups = [{"params": factors, "lr": 5e-3}, {"params": others, "lr": 1e-2}]
        optimizer = torch.optim.AdamW(groups, betas=(0.9, 0.95), weight_decay=0)

        def shape(step):
            return min((step + 1) / (0.1 * steps), 0.51 + 0.49 * math.cos(math.pi * step / steps))

        self.parts = [optimizer, torch.optim.lr_scheduler.LambdaLR(optimizer, shape)]
        if scheduled:
            budget = sum(map(torch.numel, factors))
            self.parts.append(sr.RankScheduler(model, optimizer, budget=budget))
        self.seconds = 0.0

    def loss(self, text, starts):
        windows = text[starts[:, None] + torch.arange(CONTEXT + 1)]
        return F.cross_entropy(self.model(windows[:, :-1]).flatten(0, 1), windows[:, 1:].flatten())

    def step(self, step):
        began = time.process_time()
        self.model.zero_grad()
        self.loss(self.text, self.batches[step]).backward()
        nn.utils.clip_grad_norm_(self.model.parameters(), 1.0)
        for part in self.parts:
            part.step()
        self.seconds += time.process_time() - began

    @torch.no_grad()
    def validation_loss(self):
        text = wikitext("valid")
        tests = torch.linspace(0, len(text) - CONTEXT - 2, 256).long().split(16)
        return statistics.mean(float(self.loss(text, starts)) for starts in tests)


def wikitext(part):
    text = gzip.decompress((datasets.folder() / f"models/wikitext2-{part}.txt.gz").read_bytes())
    return torch.frombuffer(bytearray(text), dtype=torch.uint8).clamp_max(127).long()


def language_model(seeds=range(3)):
    torch.set_num_threads(1)
    table("A small transformer", "Seed", "Loss at rank 16", "Scheduled", "Its step's time", "Ranks")
    for seed in seeds:
        even, ours = (LanguageModelRun(seed, scheduled) for scheduled in (False, True))
        for step in range(len(even.batches)):  # in turns, so that drift hits both alike
            even.step(step), ours.step(step)
        losses = (f"{run.validation_loss():.4f}" for run in (even, ours))
        row(seed, *losses, f"{ours.seconds / even.seconds:.2f}", [*ours.parts[-1].ranks().values()])


def peak_bytes(linear, scheduled=False):
    """Of all tensors, while eight bfloat16 layers of 512 x 512 take four steps of AdamW."""
    with TensorBytes(nn.Identity()) as memory:
        model = nn.Sequential(*(linear(512, 512, dtype=torch.bfloat16) for _ in range(8)))
        parts = [optimizer := torch.optim.AdamW(model.parameters())]
        parts += [sr.RankScheduler(model, optimizer, every=4, max_rank=32)] if scheduled else []
        for x in torch.randn(4, 8, 512, dtype=torch.bfloat16):
            optimizer.zero_grad()
            (model(x) - x).square().mean().backward()
            for part in parts:
                part.step()
    return memory.peak


def memory():
    table("Peak memory at rank 32, over dense training's", "A fixed rank", "Scheduled")
    dense, low_rank = peak_bytes(nn.Linear), partial(sr.LowRankLinear, rank=32)
    row(*(peak_bytes(low_rank, scheduled) / dense for scheduled in (False, True)))


def resnet():
    images, labels = pretrained.cifar()
    images = images.contiguous(memory_format=torch.channels_last)
    names = [f"layer{a}.{b}.conv{c}" for a in (1, 2, 3) for b in range(3) for c in (1, 2)]
    return pretrained.ResNet20, names, images, labels, 2000, (250, 16), 25


def convnet():
    names = ["conv1", "conv2", "fc1", "fc2"]
    return datasets.MnistClassifier, names, *datasets.mnist(), 8000, (500, 32), 50


def trained_accuracy(task, is_pretrained, allocation, rate, seed, rank=8):
    """In percent, with the parameters that an even ``rank`` takes."""
    make, names, images, labels, split, steps, every = task
    torch.manual_seed(seed)
    model = make()
    shapes = [model.get_submodule(name).weight.flatten(1).shape for name in names]
    budget = rank * sum(map(sum, shapes))
    share = budget / sum(shape.numel() for shape in shapes)
    for name, shape in zip(names, shapes, strict=True):
        starts = {"share": max(round(share * shape.numel() / sum(shape)), 1), "full": min(shape)}
        dense, (holder, _, own) = model.get_submodule(name), name.rpartition(".")
        kind = sr.LowRankLinear if isinstance(dense, nn.Linear) else sr.LowRankConv2d
        layer = kind.from_dense(dense, starts.get(allocation, rank))
        setattr(model.get_submodule(holder), own, layer)
    for module in () if is_pretrained else model.modules():
        getattr(module, "reset_parameters", lambda: None)()
    optimizer = torch.optim.Adam(model.parameters(), rate)
    parts = [optimizer, torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps[0])]
    if allocation in ("scheduled", "full"):
        parts.append(sr.RankScheduler(model, optimizer, every=every, budget=budget))
    for batch in torch.randint(split, steps):
        optimizer.zero_grad()
        F.cross_entropy(model(images[batch]), labels[batch]).backward()
        for part in parts:
            part.step()
    with torch.no_grad():
        guesses = torch.cat([model.eval()(x).argmax(1) for x in images[split:].split(50)])
    return 100 * float((guesses == labels[split:]).float().mean())


ALLOCATIONS = {
    "rank": "Even rank",
    "share": "Even share",
    "scheduled": "Scheduled, from the even rank",
    "full": "Scheduled, from the full rank",
}


def unlike_layers(load, is_pretrained):
    """Each gets the better of two learning rates on one seed, and is scored on three others."""
    task, start = load(), "dense weights" if is_pretrained else "scratch"
    table(f"{load.__name__} from {start}", "Allocation", "Rate", "Accuracy by seed", "Mean")
    for allocation, label in ALLOCATIONS.items():
        run = partial(trained_accuracy, task, is_pretrained, allocation)
        rate = max((3e-3, 1e-2), key=partial(run, seed=0))
        percents = [run(rate, seed) for seed in (1, 2, 3)]
        by_seed = ", ".join(f"{percent:.1f}" for percent in percents)
        row(label, rate, by_seed, f"{statistics.mean(percents):.1f}")


if __name__ == "__main__":
    sections = {
        f"{load.__name__}_{start}": partial(unlike_layers, load, start == "dense")
        for load in (resnet, convnet)
        for start in ("dense", "scratch")
    }
    held_out = partial(language_model, range(10, 13))
    run_sections([language_model, memory], held_out=held_out, **sections)
