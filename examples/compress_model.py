"""Watch a network's ranks, compress it, and load the result into a fresh one."""

import torch
from torch import nn

import torch_specrank as sr


def build():
    return nn.Sequential(nn.Linear(256, 512), nn.Tanh(), nn.Linear(512, 256))


torch.manual_seed(0)
model, batches = build(), (torch.randn(2000, 12) @ torch.randn(12, 256) / 8).split(200)
with sr.RankMonitor(model) as monitor:
    for batch in batches:
        model(batch)
print(monitor.ranks())

smaller, report = sr.compress(model, batches, report=True)
print(report)
torch.save(smaller.state_dict(), "smaller.pt")
print(sr.load_resized(build(), torch.load("smaller.pt")))
