"""A PCA behind an encoder that trains: python -m benchmarks.in_a_network [SECTION ...]"""

import re
import statistics
from collections import Counter
from functools import partial

import torch
import torch.nn.functional as F
from torch import nn

import torch_specrank as sr
from benchmarks import datasets, pretrained
from benchmarks.timing import row, run_sections, table

WIDTH = 128
#: The arguments of each PCA. ``None`` is a network without one.
CONTENDERS = {
    "No PCA": None,
    "`rank=64`": {"rank": 64},
    "Default": {},
    '`rule="auto"`': {"rule": "auto"},
    "`rank=64`, whitened": {"rank": 64, "whiten": True},
    "Default, whitened": {"whiten": True},
}


def perceptron(inputs, width=WIDTH):
    return nn.Sequential(nn.Linear(inputs, WIDTH), nn.ReLU(), nn.Linear(WIDTH, width), nn.ReLU())


def rows_of(name, width=WIDTH):
    (x, y), (test, truth) = datasets.labelled(name)
    mean, deviation = x.mean(), x.std()
    make = partial(perceptron, x.shape[1], width)
    return make, width, ((x - mean) / deviation, y), ((test - mean) / deviation, truth)


def convolutional(images, labels):
    def make():
        stages = (
            (nn.Conv2d(before, after, 3, 2), nn.ReLU())
            for before, after in ((images.shape[1], 16), (16, 32))
        )
        return nn.Sequential(*sum(stages, ()), nn.Flatten(), nn.LazyLinear(WIDTH), nn.ReLU())

    return make, WIDTH, (images[::2], labels[::2]), (images[1::2], labels[1::2])


def words(train, test):
    """The mean of learnt embeddings of a text's first 24 words."""
    split = partial(re.findall, r"\w+")
    counts = Counter(word for text in train[0] for word in split(text.lower()))
    known = {word: at for at, word in enumerate((w for w, n in counts.items() if n > 1), 2)}

    def encoded(texts, labels):
        ids = ([known.get(word, 1) for word in split(text.lower())] for text in texts)
        return torch.tensor([(each + [0] * 24)[:24] for each in ids]), labels

    make = partial(nn.EmbeddingBag, len(known) + 2, WIDTH, padding_idx=0)
    return make, WIDTH, encoded(*train), encoded(*test)


def mnist():
    images, labels = datasets.mnist()
    return convolutional(images / 255, labels)


def cifar():
    images, labels = pretrained.cifar()  # their classes come in turns
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
    return convolutional(images[order], labels[order])


TASKS = {
    "Digits": partial(rows_of, "digits"),
    "MNIST, convolutional": mnist,
    "Banking77, words": lambda: words(pretrained.banking("train"), pretrained.banking("test")),
    "Banking77, embeddings": partial(rows_of, "banking"),
}
HELD_OUT = {
    "CIFAR-10, convolutional": cifar,
    "Yale B": partial(rows_of, "yaleb"),
    "ORL, 768 wide": partial(rows_of, "orl", 768),
}


def train(task, options, seed=0, steps=600):
    """The test accuracy in percent, and the PCA's last rank."""
    make, width, (x, y), (test, truth) = task
    torch.manual_seed(seed)
    (encoder := make())(x[:1])
    model, pca = nn.Sequential(encoder), None
    if options is not None:
        model.append(pca := sr.StreamingPCA(width, half_life=10_000, steady=True, **options))
    model.append(nn.Linear(pca.max_rank if pca else width, int(y.max()) + 1))
    optimizer = torch.optim.Adam(model.parameters(), 3e-3 if x.is_floating_point() else 2e-2)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for batch in torch.randint(len(x), (steps, 64)):
        optimizer.zero_grad()
        F.cross_entropy(model(x[batch]), y[batch]).backward()
        optimizer.step()
        decay.step()
    with torch.no_grad():
        return 100 * float((model.eval()(test).argmax(1) == truth).float().mean()), pca and pca.rank


def accuracy(tasks=TASKS):
    table("Mean accuracy over three seeds (the last ranks)", "Task", *CONTENDERS)
    for name, load in tasks.items():
        task, cells = load(), []
        for options in CONTENDERS.values():
            percents, ranks = zip(*(train(task, options, seed) for seed in range(3)), strict=True)
            is_found = options is not None and "rank" not in options
            found = f" ({min(ranks)} to {max(ranks)})" if is_found else ""
            cells.append(f"{statistics.mean(percents):.1f}{found}")
        row(name, *cells)


if __name__ == "__main__":
    run_sections([accuracy], held_out=partial(accuracy, HELD_OUT))
