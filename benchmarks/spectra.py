"""Large matrices without a gap, and their eigenvalues: kernels, power laws and Hessians."""

from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
import torch.nn.functional as F

import torch_specrank as sr
from benchmarks import datasets
from torch_specrank.rules.auto import main_components
from torch_specrank.rules.spectrum import Spectrum


class Problem(NamedTuple):
    matrix: object
    values: torch.Tensor
    #: Ranges ``(low, high)`` to count in. A definite matrix is also asked for its log-determinant.
    ranges: list


def rotated(values, dtype=None, seed=0):
    """An operator with these eigenvalues. Its eigenvectors are Hartley's waves, with signs."""
    dtype, generator = dtype or values.dtype, torch.Generator().manual_seed(seed)
    signs = (2 * torch.randint(2, (len(values),), generator=generator) - 1).to(dtype)
    diagonal = values[torch.randperm(len(values), generator=generator)].to(dtype)

    def hartley(rows):
        waves = torch.fft.fft(rows, norm="ortho")
        return waves.real - waves.imag

    def product(block):
        return (signs * hartley(diagonal * hartley(signs * block.T.contiguous()))).T

    return sr.Operator(product, len(values), dtype=dtype)


def power_law(size, exponent):
    return torch.arange(1, size + 1, dtype=torch.float64) ** -exponent


def matern(side, length=0.1):
    """The eigenvalues of a product of Matérn 3/2 kernels on a square grid."""
    points = torch.linspace(0, 1, side, dtype=torch.float64)
    distances = (points[:, None] - points).abs() * 3**0.5 / length
    values = torch.linalg.eigvalsh((1 + distances) * (-distances).exp())
    return torch.outer(values, values).flatten()


def planted_hessian(size=50_000):
    positive, negative = 22 * power_law(size // 25, 1), -0.4 * power_law(size // 50, 0.8)
    return F.pad(torch.cat([positive, negative]), (0, size - len(positive) - len(negative)))


def kernel(rows, shape, jitter, dtype):
    """``shape`` of the distances between real rows, in units of their median."""
    distances = torch.cdist(rows.double(), rows.double())
    return (shape(distances / distances.median()) + jitter * torch.eye(len(rows))).to(dtype)


def hessian(rows, labels, hidden, activation):
    """Of the loss of a network with one hidden layer, after a short training."""
    generator, classes = torch.Generator().manual_seed(0), int(labels.max()) + 1
    sizes = (rows.shape[1] * hidden, hidden * classes)
    weights = (0.1 * torch.randn(sum(sizes), generator=generator)).requires_grad_()

    def loss(weights):
        first, second = weights.split(sizes)
        scores = activation(rows @ first.view(-1, hidden)) @ second.view(hidden, -1)
        return F.cross_entropy(scores, labels)

    optimizer = torch.optim.Adam([weights], 0.01)
    for _ in range(100):
        optimizer.zero_grad()
        loss(weights).backward()
        optimizer.step()
    matrix = torch.func.jacrev(torch.func.grad(loss), chunk_size=256)(weights.detach())
    return (matrix + matrix.T) / 2


def newsgroups():
    """As TF-IDF, in float32."""
    from sklearn.feature_extraction.text import TfidfTransformer

    counts = sp.load_npz(datasets.folder() / "matrices" / "newsgroups.npz")
    return TfidfTransformer().fit_transform(counts.astype(np.float32)).tocsr()


def rank_by_every_value(values, dtype):
    """What ``rule="auto"`` makes of a whole spectrum, whose indefinite values it squares."""
    sizes = (
        (values.abs() ** (2 if values.min() < -1e-6 * values.max() else 1))
        .sort(descending=True)
        .values
    )
    spectrum = Spectrum.of_gram(sizes, dtype, None)
    return spectrum.above(main_components(spectrum).threshold)


def _formed(matrix, *ranges):
    return Problem(matrix, torch.linalg.eigvalsh(matrix.double()), list(ranges))


def _known(values, dtype, *ranges):
    return Problem(rotated(values, dtype), values, list(ranges))


@cache
def problems(held_out=False):
    """By name. Nothing was tuned on those that are ``held_out``."""
    inf, single, double = torch.inf, torch.float32, torch.float64
    images, labels = datasets.mnist()
    if held_out:
        embeddings, samson = datasets.labelled("banking")[0][0], datasets.table("samson")[0]
        small = F.avg_pool2d(images[:2000].float() / 255, 2).flatten(1)
        return {
            "Gaussian kernel of Samson": _formed(
                kernel(samson[::2], lambda d: (-d * d).exp(), 1e-3, double), (0.1, inf)
            ),
            "Exponential kernel of Banking77": _formed(
                kernel(embeddings, lambda d: (-d).exp(), 1e-2, single), (1, inf)
            ),
            "Matérn, length 0.3, plus 1e-6": _known(matern(170, 0.3) + 1e-6, double, (0.01, inf)),
            "Power law -1.5": _known(power_law(40_000, 1.5), double, (1e-4, inf)),
            "Hessian, ReLU, MNIST": _formed(
                hessian(small, labels[:2000], 24, torch.relu), (-inf, -1e-3), (1e-2, inf)
            ),
        }
    digits, digit_labels = datasets.labelled("digits")[0]
    return {
        "Matérn, length 0.1, plus 1e-4": _known(matern(142) + 1e-4, double, (1, inf), (0.01, inf)),
        "Gaussian kernel of MNIST": _formed(
            kernel(images[:4000].flatten(1), lambda d: (-d * d).exp(), 1e-3, single),
            (1, inf),
            (0.05, inf),
        ),
        "Power law -1": _known(power_law(30_000, 1), single, (1e-3, inf)),
        "Power law -2": _known(power_law(20_000, 2), double, (1e-6, inf)),
        "Planted Hessian": _known(planted_hessian(), single, (-inf, -1e-3), (0.1, inf)),
        "Hessian, tanh, digits": _formed(
            hessian(digits / 16, digit_labels, 48, torch.tanh), (-inf, -1e-4), (1e-3, inf)
        ),
    }
