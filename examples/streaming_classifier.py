"""A classifier that trains behind a PCA which never freezes, while the data drifts."""

import torch
from torch import nn

import torch_specrank as sr

torch.manual_seed(0)
first, last = 0.3 * torch.randn(2, 10, 1000)
STEPS = 200


def batch(size, progress):
    labels = torch.randint(10, (size,))
    centres = first.lerp(last, progress)
    return centres[labels] + torch.randn(size, 1000), labels


# The classes' components have nearly equal variances, so without `steady` they keep swapping.
for steady in (False, True):
    pca = sr.StreamingPCA(1000, max_rank=32, whiten=True, half_life=1500, steady=steady)
    model = nn.Sequential(pca, nn.Linear(pca.max_rank, 10))
    optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
    right = []
    for step in range(STEPS):
        x, labels = batch(128, step / STEPS)
        optimizer.zero_grad()
        logits = model(x)
        nn.functional.cross_entropy(logits, labels).backward()
        optimizer.step()
        right.append((logits.argmax(1) == labels).float().mean())
    accuracy = torch.stack(right[STEPS // 2 :]).mean()
    print(f"steady={steady}: rank {pca.rank}, accuracy {accuracy:.1%} over the second half")
