"""Pretrained models, and the public tasks that score them."""

import csv
import gzip
import io

import numpy as np
import scipy.stats
import torch
import torch.nn.functional as F
from PIL import Image
from torch import nn

from benchmarks.datasets import folder

MINILM = "sentence-transformers/all-MiniLM-L6-v2"


class _Block(nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        self.conv1 = nn.Conv2d(inputs, outputs, 3, outputs // inputs, 1, bias=False)
        self.conv2 = nn.Conv2d(outputs, outputs, 3, 1, 1, bias=False)
        self.bn1, self.bn2 = nn.BatchNorm2d(outputs), nn.BatchNorm2d(outputs)
        self.added = (outputs - inputs) // 2

    def forward(self, x):
        y = self.bn2(self.conv2(self.bn1(self.conv1(x)).relu()))
        if self.added:
            x = F.pad(x[:, :, ::2, ::2], (0, 0, 0, 0, self.added, self.added))
        return (x + y).relu()


class ResNet20(nn.Module):
    """With Yerlan Idelbayev's weights for CIFAR-10."""

    def __init__(self):
        super().__init__()
        self.conv1, self.bn1 = nn.Conv2d(3, 16, 3, 1, 1, bias=False), nn.BatchNorm2d(16)
        self.layer1, self.layer2, self.layer3 = (
            nn.Sequential(_Block(before, width), _Block(width, width), _Block(width, width))
            for before, width in ((16, 16), (16, 32), (32, 64))
        )
        self.linear = nn.Linear(64, 10)
        self.load_state_dict(torch.load(folder() / "models/resnet20_cifar10.pt", weights_only=True))

    def forward(self, x):
        x = self.layer3(self.layer2(self.layer1(self.bn1(self.conv1(x)).relu())))
        return self.linear(x.mean((2, 3)))


def cifar():
    """3,000 JPEG copies of CIFAR-10's test images, normalised, and their labels."""
    file = dict(np.load(folder() / "models/cifar10_test_3000_jpeg.npz"))
    pictures = np.split(file["jpeg"], file["offsets"][1:-1])
    pixels = np.stack([Image.open(io.BytesIO(picture)).convert("RGB") for picture in pictures])
    mean, deviation = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])
    images = (torch.from_numpy(pixels) / 255 - mean) / deviation
    return images.permute(0, 3, 1, 2).contiguous(), torch.from_numpy(file["labels"]).long()


def _rows(name):
    with gzip.open(folder() / "models" / f"{name}.csv.gz", "rt", encoding="utf-8") as file:
        return list(csv.reader(file))


def tokenized(texts, size=32):
    from transformers import AutoTokenizer

    tokenizer, starts = AutoTokenizer.from_pretrained(MINILM), range(0, len(texts), size)
    return [tokenizer(texts[at : at + size], padding=True, return_tensors="pt") for at in starts]


def stsb_calibration(count=1000):
    """Batches of sentences drawn from the STS benchmark's development set."""
    sentences = [text for row in _rows("stsb-en-dev") for text in row[:2]]
    order = torch.randperm(len(sentences), generator=torch.Generator().manual_seed(0))
    return tokenized([sentences[index] for index in order[:count]])


def embed(model, batch):
    mask = batch["attention_mask"][..., None]
    return F.normalize((model(**batch).last_hidden_state * mask).sum(1), dim=1)


class StsbTest:
    """Called on a model, gives Spearman's correlation of its cosines with people's scores."""

    def __init__(self):
        rows = _rows("stsb-en-test")
        texts = [text for row in rows for text in row[:2]]
        order = sorted(range(len(texts)), key=lambda index: len(texts[index]))
        self.batches = tokenized([texts[index] for index in order])
        self.places, self.scores = torch.tensor(order).argsort(), [float(row[2]) for row in rows]

    @torch.no_grad()
    def __call__(self, model):
        vectors = torch.cat([embed(model, batch) for batch in self.batches])[self.places]
        cosines = (vectors[::2] * vectors[1::2]).sum(1)
        return 100 * scipy.stats.spearmanr(cosines, self.scores).statistic


def banking(part):
    """The texts of Banking77's ``"train"`` or ``"test"`` set, and their classes as numbers."""
    texts, names = zip(*_rows(f"banking77-{part}")[1:], strict=True)
    return list(texts), torch.from_numpy(np.unique(names, return_inverse=True)[1])
