"""Readers for the public data under the folder that SPECRANK_DATA names."""

import gzip
import os
import sys
from functools import cache
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse
import torch
import torch.nn.functional as F
from torch import nn

#: The paper's thresholds on the eigenvalues of A A^T.
TABLE_1 = {
    "ukerbe1": 0.16,
    "lpi_ceria3d": 28.19,
    "Erdos992": 3.39,
    "deter3": 10.01,
    "dw4096": 79.13,
    "California": 11.48,
    "FA": 0.51,
}


def folder():
    if "SPECRANK_DATA" not in os.environ:
        sys.exit("Set SPECRANK_DATA to the folder of public data; docs/benchmarks.md lists it.")
    return Path(os.environ["SPECRANK_DATA"])


def matrix(name):
    path = folder() / "matrices" / f"{name}.mat"
    if path.exists():
        return scipy.io.loadmat(path)["Problem"]["A"][0, 0].tocsr()
    if path.with_suffix(".npz").exists():
        return scipy.sparse.load_npz(path.with_suffix(".npz")).tocsr()
    return scipy.io.mmread(path.with_suffix(".mtx")).tocsr()


@cache
def exact_count(name, threshold):
    """By a dense solver, which takes a minute where its eigenvalues are not on file."""
    known = np.load(folder() / "matrices" / "gram_eigenvalues.npz")
    if name in known:
        return int((known[name] > threshold).sum())
    A = matrix(name).astype(np.float64)
    A = A[np.diff(A.indptr) > 0]
    return int((np.linalg.eigvalsh((A @ A.T).toarray()) > threshold).sum())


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
    from torch_specrank.io.pictures.images import read_image

    paths = sorted((folder() / "faces" / name).glob("*/*"))
    people = sorted({path.parent.name for path in paths})
    images = torch.stack([read_image(path, grey=True) for path in paths])
    labels = torch.tensor([people.index(path.parent.name) for path in paths])
    return (images[::2], labels[::2]), (images[1::2], labels[1::2])


#: Tables whose number of main factors their fields agree on, more or less.
TABLES = [
    "amino",
    "bfi",
    "carbs",
    "ecb_yields",
    "football",
    "golub",
    "pbmc3k",
    "samson",
    "sp500",
    "wine",
]
LABELLED = ["mnist", "orl", "yaleb", "banking", "digits"]


def table(name):
    """The rows, the least and greatest accepted rank, and how the field centres and scales."""
    file = np.load(folder() / "tables" / f"{name}.npz")
    options = {key: bool(file[key]) for key in ("center", "scale")}
    return torch.from_numpy(file["X"]), tuple(map(int, file["accepted"])), options


def stream(name):
    return torch.from_numpy(np.load(folder() / "streams" / f"{name}.npz")["X"]).float()


def complete_tables(held_out=False):
    """Names and float32 rows, without the rows that lack an entry. ``held_out`` gives others."""
    from sklearn.datasets import load_breast_cancer, load_digits

    if held_out:
        names, streams = "amino ecb_yields football golub sp500", ["chlorine"]
        found = {"tennessee": np.load(folder() / "streams/tennessee_eastman.npz")["train"]}
    else:
        names = "banking_embeddings bfi carbs eeg_avgref pbmc3k samson wine"
        streams = ["eeg", "mote_light"]
        found = {"mnist": mnist()[0].flatten(1), "digits": load_digits().data}
        found["breast_cancer"] = load_breast_cancer().data
    found |= {name: np.load(folder() / "tables" / f"{name}.npz")["X"] for name in names.split()}
    for name, X in (found | {name: stream(name) for name in streams}).items():
        rows = torch.as_tensor(X).float()
        yield name, rows[rows.isfinite().all(1)]


def labelled(name):
    """Float ``(rows, labels)`` at the even positions, and at the odd ones. Faces are shrunk."""
    if name in ("orl", "yaleb"):
        factor = 2 if name == "orl" else 4
        return [(F.avg_pool2d(x.float(), factor).flatten(1), y) for x, y in faces(name)]
    if name == "mnist":
        X, y = mnist()
    elif name == "banking":
        file = np.load(folder() / "tables" / "banking_embeddings.npz")
        X, y = file["X"], file["y"]
    else:
        from sklearn.datasets import load_digits

        X, y = load_digits(return_X_y=True)
    X, y = torch.as_tensor(X).flatten(1).float(), torch.as_tensor(y).long()
    return [(X[start::2], y[start::2]) for start in (0, 1)]
