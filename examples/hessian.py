"""The Hessian spectrum of an MNIST classifier: python hessian.py FOLDER [DIGITS [PRODUCTS]]

FOLDER holds the test digits and mnist_classifier.pt. The Hessian of 431,080 weights is never
formed. With the defaults this takes about five minutes on one CPU core.
"""

import gzip
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F

import torch_specrank as sr

folder = Path(sys.argv[1])
digits = int(sys.argv[2]) if sys.argv[2:] else 100
products = int(sys.argv[3]) if sys.argv[3:] else 3000


def read(name, header, size):
    content = gzip.decompress((folder / name).read_bytes())[header : header + size * digits]
    return torch.frombuffer(bytearray(content), dtype=torch.uint8)


images = (read("t10k-images-idx3-ubyte.gz", 16, 784).view(-1, 1, 28, 28) / 255 - 0.1307) / 0.3081
labels = read("t10k-labels-idx1-ubyte.gz", 8, 1).long()
trained = torch.load(folder / "mnist_classifier.pt", map_location="cpu", weights_only=True)
weights = torch.cat([each.flatten() for each in trained.values()]).requires_grad_()
parts = weights.split([each.numel() for each in trained.values()])
named = {name: part.view_as(trained[name]) for name, part in zip(trained, parts, strict=True)}


def layer(function, name, x):
    return function(x, named[f"{name}.weight"], named[f"{name}.bias"])


x = F.max_pool2d(layer(F.conv2d, "conv1", images).relu(), 2)
x = F.max_pool2d(layer(F.conv2d, "conv2", x).relu(), 2)
scores = layer(F.linear, "fc2", layer(F.linear, "fc1", x.flatten(1)).relu())
(gradient,) = torch.autograd.grad(F.cross_entropy(scores, labels), weights, create_graph=True)


def product(block):
    """The gradient's own derivative along each column."""
    columns = [torch.autograd.grad(gradient, weights, v, retain_graph=True)[0] for v in block.T]
    return torch.stack(columns, 1)


density = sr.spectral_density(sr.Operator(product, len(weights)), max_matvecs=products)
print(density, f"It took {density.matvecs} products.")
for low, high in ((1, torch.inf), (0.1, torch.inf), (0.01, torch.inf), (-torch.inf, -0.01)):
    least, most = map(int, density.count_interval(low, high))
    print(f"From {low} to {high}: {density.count(low, high):.0f} values ({least} to {most})")
least, most = density.trace_interval(lambda value: value)
print(f"The trace lies between {least:.2f} and {most:.2f}")
# Most values are zero, and no method can tell on which side of it rounding has put them.
print("Under 0: anything from {:.0f} to {:.0f}".format(*density.count_interval(high=0)))

figure, ax = plt.subplots(figsize=(9, 4), layout="constrained")
density.plot(ax).set_title(f"The Hessian of an MNIST classifier, on {digits} digits")
figure.savefig("hessian.png")
