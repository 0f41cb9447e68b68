"""Ranks of Matérn covariances (smoothness 3/2) on regular, scattered and deformed grids."""

import sys

import matplotlib.pyplot as plt
import torch

import torch_specrank as sr

torch.manual_seed(0)
side = int(sys.argv[1]) if len(sys.argv) > 1 else 64
line = torch.linspace(0, 1, side**2 // 2)[:, None]
square = torch.cartesian_prod(*[torch.linspace(0, 1, side)] * 2)
grids = {
    "1-D regular": line,
    "1-D scattered": torch.rand_like(line),
    "1-D deformed": line**2,
    "2-D regular": square,
    "2-D scattered": torch.rand_like(square),
    "2-D deformed": square + 0.1 * torch.sin(2 * torch.pi * square.flip(1)),
}
figure, axes = plt.subplots(2, 3, figsize=(13, 7), layout="constrained")
for (name, points), ax in zip(grids.items(), axes.flat, strict=True):
    distance = 3**0.5 * torch.cdist(points.double(), points.double()) / 0.1
    A = ((1 + distance) * torch.exp(-distance)).float()
    kpm = sr.estimate_rank(A, method="kpm", rule="slope")
    threshold = float(kpm.threshold)
    lanczos, default = (sr.estimate_rank(A, method=m, atol=threshold) for m in ("lanczos", "auto"))
    exact = int((torch.linalg.eigvalsh(A) > threshold).sum())
    sampled = f"KPM {kpm.count:.1f}, Lanczos {lanczos.count:.1f}"
    print(f"{name}: {sampled}, auto {int(default)}, exact {exact}")
    kpm.plot(ax).set_ylabel(name)
figure.savefig("matern.png")
