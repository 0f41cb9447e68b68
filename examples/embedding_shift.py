"""Notice when a network's inputs shift, from its embeddings: python examples/embedding_shift.py

A classifier learns scikit-learn's digits. A detector learns the embeddings of digits that the
network has not seen, and then watches others: as they are, and as a failing camera would show them.
It needs no labels, and raises its alarms where the accuracy falls.
"""

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn

import torch_specrank as sr

torch.manual_seed(0)
pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
images, order = pixels.float().view(-1, 8, 8) / 16, torch.randperm(len(labels))
trained, normal, later = order.split([800, 600, 397])

encoder = nn.Sequential(nn.Flatten(), nn.Linear(64, 128), nn.GELU(), nn.Linear(128, 48))
model = nn.Sequential(encoder, nn.GELU(), nn.Linear(48, 10))
optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)
for batch in trained.repeat(20).split(50):
    optimizer.zero_grad()
    F.cross_entropy(model(images[batch]), labels[batch]).backward()
    optimizer.step()

with torch.no_grad():
    detector = sr.AnomalyDetector(48).fit(encoder(images[normal])).eval()
    clean = images[later]
    inputs = {
        "as before": clean,
        "noisy": clean + 0.3 * torch.randn(clean.shape),
        "off centre": clean.roll(1, -1),
        "inverted": 1 - clean,
    }
    for name, batch in inputs.items():
        alarms = detector(encoder(batch)).alarm.float().mean()
        accuracy = (model(batch).argmax(-1) == labels[later]).float().mean()
        print(f"{name}: {alarms:.0%} alarms, {accuracy:.0%} accuracy")
