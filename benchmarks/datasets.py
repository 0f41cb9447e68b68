"""Readers for the public data under the folder that SPECRANK_DATA names."""

import gzip
import os
import sys
from pathlib import Path

import numpy as np
import scipy.io
import torch
from torch import nn

#: The paper's thresholds on the eigenvalues of A A^T.
TABLE_1 = {
    "ukerbe1": 0.16,
    "lpi_ceria3d": 28.19,
    "Erdos992": 3.39,
    "deter3": 10.01,
    "dw4096": 79.13,
    "California": 11.48,
}


def folder():
    if "SPECRANK_DATA" not in os.environ:
        sys.exit("Set SPECRANK_DATA to the folder of public data; docs/benchmarks.md lists it.")
    return Path(os.environ["SPECRANK_DATA"])


def matrix(name):
    path = folder() / "matrices" / f"{name}.mat"
    if path.exists():
        return scipy.io.loadmat(path)["Problem"]["A"][0, 0].tocsr()
    return scipy.io.mmread(path.with_suffix(".mtx")).tocsr()


def exact_count(name, threshold):
    return int((np.load(folder() / "matrices" / "gram_eigenvalues.npz")[name] > threshold).sum())


def mnist():
    """The 10,000 test digits, as uint8 ``(N, 1, 28, 28)``, and their labels."""

    def read(name, header):
        content = gzip.decompress((folder() / "mnist" / name).read_bytes())
        return torch.frombuffer(bytearray(content[header:]), dtype=torch.uint8)

    images = read("t10k-images-idx3-ubyte.gz", 16).reshape(-1, 1, 28, 28)
    return images, read("t10k-labels-idx1-ubyte.gz", 8).long()


class MnistClassifier(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv1, self.conv2 = nn.Conv2d(1, 20, 5), nn.Conv2d(20, 50, 5)
        self.fc1, self.fc2 = nn.Linear(800, 500), nn.Linear(500, 10)
        path = folder() / "mnist" / "mnist_classifier.pt"
        self.load_state_dict(torch.load(path, map_location="cpu", weights_only=True))

    def forward(self, images):
        x = (images / 255 - 0.1307) / 0.3081
        x = torch.max_pool2d(self.conv1(x).relu(), 2)
        x = torch.max_pool2d(self.conv2(x).relu(), 2)
        return self.fc2(self.fc1(x.flatten(1)).relu())


def faces(name):
    """``(images, labels)`` at the even positions of the sorted paths, and at the odd ones."""
    from torch_specrank.io.images import read_image

    paths = sorted((folder() / "faces" / name).glob("*/*"))
    people = sorted({path.parent.name for path in paths})
    images = torch.stack([read_image(path, grey=True) for path in paths])
    labels = torch.tensor([people.index(path.parent.name) for path in paths])
    return (images[::2], labels[::2]), (images[1::2], labels[1::2])
