"""A stream whose sources go from 3 to 8 to 2, and the rank that follows them."""

import matplotlib.pyplot as plt
import torch

import torch_specrank as sr

ROWS = 20
torch.manual_seed(0)
mixing = torch.randn(8, 100)
pca = sr.StreamingPCA(100, half_life=500, detect_changes=True)
truth, ranks = [3] * 50 + [8] * 50 + [2] * 50, []
for sources in truth:
    pca.update(torch.randn(ROWS, sources) @ mixing[:sources] + torch.randn(ROWS, 100))
    ranks.append(pca.rank)
right = sum(rank == sources for rank, sources in zip(ranks, truth, strict=True))
print(f"The rank is right after {right} of {len(truth)} batches.")

figure, ax = plt.subplots(figsize=(8, 2.6), layout="constrained")
seen = ROWS * torch.arange(1, len(truth) + 1)
ax.step(seen, truth, color="0.8", linewidth=6, label="sources")
ax.step(seen, ranks, color="C0", label="pca.rank")
ax.set(xlabel="Rows seen", ylabel="Rank", ylim=(0, 9))
ax.legend()
figure.savefig("changing_rank.png")
