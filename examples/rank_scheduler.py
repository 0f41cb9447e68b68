"""A layer that starts at rank 2 finds the rank, 10, of the map that it learns."""

import torch

import torch_specrank as sr

torch.manual_seed(0)
target = torch.randn(256, 10) @ torch.randn(10, 256) / 100
layer = sr.LowRankLinear(256, 256, rank=2)
optimizer = torch.optim.Adam(layer.parameters(), lr=5e-3)
scheduler = sr.RankScheduler(layer, optimizer)
for step in range(1, 501):
    x = torch.randn(128, 256)
    loss = (layer(x) - x @ target - 0.1 * torch.randn(128, 256)).square().mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    if scheduler.step():
        print(f"step {step}: rank {layer.rank}, loss {loss.item():.4f}")
print(f"Last rank {layer.rank}")
