"""The paper's Table 1: python table_1.py FOLDER [NAME ...], with SuiteSparse matrices in FOLDER."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import scipy.io
import scipy.sparse

import torch_specrank as sr

# The paper counts eigenvalues of A A^T, so its thresholds are squares of singular values.
THRESHOLDS = {
    "ukerbe1": 0.16,
    "lpi_ceria3d": 28.19,
    "Erdos992": 3.39,
    "deter3": 10.01,
    "dw4096": 79.13,
    "California": 11.48,
    "FA": 0.51,
}


def read(path):
    if path.suffix == ".mat":
        return scipy.io.loadmat(path)["Problem"]["A"][0, 0]
    return scipy.io.mmread(path) if path.suffix == ".mtx" else scipy.sparse.load_npz(path)


figure, axes = plt.subplots(2, 4, figsize=(17, 7), layout="constrained")
for name, ax in zip(sys.argv[2:] or THRESHOLDS, axes.flat, strict=False):
    A = read(next(Path(sys.argv[1]).glob(f"{name}.*")))
    atol = THRESHOLDS[name] ** 0.5
    kpm, lanczos = (
        sr.estimate_rank(A, atol=atol, method=m, degree=100) for m in ("kpm", "lanczos")
    )
    print(f"{name}: KPM {kpm.count:.1f}, Lanczos {lanczos.count:.1f}")
    print(f"  auto: {sr.estimate_rank(A, atol=atol)}")
    lanczos.plot(ax).set_ylabel(name)
axes[-1, -1].remove()
figure.savefig("table_1.png")
