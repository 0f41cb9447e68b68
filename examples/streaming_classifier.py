"""A small classifier on StreamingPCA's scores, trained in one pass."""

import torch
from torch import nn

import torch_specrank as sr

torch.manual_seed(0)
centres = 0.3 * torch.randn(10, 1000)


def batch(size):
    labels = torch.randint(10, (size,))
    return centres[labels] + torch.randn(size, 1000), labels


pca = sr.StreamingPCA(1000, max_rank=32, whiten=True)
model = nn.Sequential(pca, nn.Linear(pca.max_rank, 10))
optimizer = torch.optim.Adam(model.parameters(), lr=0.05)
for step in range(150):
    if step == 30:
        pca.eval()  # components of equal variance keep turning, so freeze them once found
    x, labels = batch(128)
    optimizer.zero_grad()
    nn.functional.cross_entropy(model(x), labels).backward()
    optimizer.step()

x, labels = batch(2000)
accuracy = (model.eval()(x).argmax(1) == labels).float().mean()
print(f"Rank {pca.rank}, accuracy {accuracy:.1%}")
