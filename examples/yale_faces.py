"""The paper's face experiment: python yale_faces.py FOLDER, with the cropped Extended Yale B."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from PIL import Image

import torch_specrank as sr

people = sorted(path for path in Path(sys.argv[1]).iterdir() if path.is_dir())[:2]
figure, axes = plt.subplots(2, 3, figsize=(12, 7), layout="constrained")
for person, papers_rank, (density, original, recovered) in zip(people, (4, 2), axes, strict=True):
    pictures = [Image.open(path) for path in sorted(person.glob("*_P00A[+-]*"))]
    faces = torch.tensor(np.stack(pictures)) / 255
    X = faces.flatten(1)
    estimate = sr.estimate_rank(X, method="kpm", degree=40, rule="slope")
    rank = int(sr.estimate_rank(X, atol=float(estimate.threshold)))
    print(f"{person.name}: KPM {estimate.count:.2f}, exactly {rank}, the paper {papers_rank}.")
    print(f"  By default: {sr.estimate_rank(X)}")
    U, S, Vh = sr.randomized_svd(X, rank + 2, oversample=0, iterations=2)
    estimate.plot(density)
    original.imshow(faces[0], cmap="gray")
    recovered.imshow((U[0] * S @ Vh).view_as(faces[0]), cmap="gray")
    recovered.set_title(f"from {rank + 2} random samples")
figure.savefig("yale_faces.png")
