"""A PCA between an encoder and a classifier, beside no PCA and a guessed rank. Needs scikit-learn.

All of them train together on 8 x 8 digits, and the PCA never freezes.
"""

import torch
from sklearn.datasets import load_digits
from torch import nn

import torch_specrank as sr

pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
pixels = pixels.float() / 16
train, test = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0)).split(1300)
CONTENDERS = {
    "no PCA": None,
    "rank=64": {"rank": 64},
    "default": {},
    "default, whitened": {"whiten": True},
    # Gradients reach only the components that are kept, so the first few lock the others out.
    "main components only": {"rule": "auto"},
}

for name, options in CONTENDERS.items():
    torch.manual_seed(0)
    encoder = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU())
    if options is None:
        model, rank = nn.Sequential(encoder, nn.Linear(128, 10)), 128
    else:
        # `steady` keeps each score's meaning, though components of like variance turn and swap.
        pca = sr.StreamingPCA(128, half_life=10_000, steady=True, **options)
        model = nn.Sequential(encoder, pca, nn.Linear(pca.max_rank, 10))
    optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)
    for batch in train[torch.randint(len(train), (400, 64))]:
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(pixels[batch]), labels[batch]).backward()
        optimizer.step()
    accuracy = (model.eval()(pixels[test]).argmax(1) == labels[test]).float().mean()
    print(f"{name}: accuracy {accuracy:.1%} at rank {rank if options is None else pca.rank}")
