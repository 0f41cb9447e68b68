"""Watch an embedding collapse: python examples/embedding_collapse.py; tensorboard --logdir runs

Two noisy views of a sample with 12 factors are pulled together. The loss falls either way, but
unless the units are also kept apart, they all come to say the same. Needs the tensorboard package.
"""

from collections import OrderedDict

import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.tensorboard import SummaryWriter

import torch_specrank as sr

torch.manual_seed(0)
mixing = torch.randn(12, 100) * torch.linspace(0.5, 0.15, 12)[:, None]

for run, keep_apart in {"decorrelated": 1.0, "collapsing": 0.0}.items():
    layers = {"project": nn.Linear(100, 64), "embedding": nn.BatchNorm1d(64, affine=False)}
    encoder = nn.Sequential(OrderedDict(layers))
    optimizer = torch.optim.Adam(encoder.parameters(), lr=0.01)
    monitor = sr.RankMonitor(encoder, layers=["embedding"], half_life=2000)
    with SummaryWriter(f"runs/{run}") as writer, monitor:
        for step in range(401):
            samples = torch.randn(256, 12) @ mixing
            a, b = (encoder(samples + torch.randn(256, 100)) for _ in range(2))
            correlations = (a.T @ a / len(a)).triu(1)
            loss = F.mse_loss(a, b) + keep_apart * 10 * correlations.square().mean()
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            if step % 20 == 0:
                metrics = {"loss": loss.item(), **monitor.metrics()}
                for name, value in metrics.items():
                    writer.add_scalar(name, value, step)
            if step in (0, 20, 40, 100, 400):
                facts = ", ".join(f"{name} {value:.3g}" for name, value in metrics.items())
                print(f"{run}, step {step}: {facts}")
