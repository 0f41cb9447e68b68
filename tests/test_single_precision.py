"""On float32 input, float64 does under 2% of the arithmetic: consumer GPUs have little of it."""

from functools import cache

import pytest
import torch
from torch import nn

import torch_specrank as sr
from tests.arithmetic import Arithmetic
from torch_specrank.sklearn import AdaptivePCA


@cache
def table(rows=6000, columns=500):
    """Like a real one: no gap, variances that fall as a power, and means that are not zero."""
    generator = torch.Generator().manual_seed(0)
    turn = torch.linalg.qr(torch.randn(columns, 500, generator=generator)).Q.T
    deviations = torch.arange(1, 501) ** -0.7
    return torch.randn(rows, 500, generator=generator) * deviations @ turn + 0.1


def streamed(rows, **options):
    pca = sr.StreamingPCA(rows.shape[1], **options)
    for batch in rows.split(500):
        pca(batch)
    return pca.rank


def network():
    return nn.Sequential(nn.Linear(500, 512), nn.GELU(), nn.Linear(512, 400))


def monitored():
    model = network()
    with sr.RankMonitor(model) as monitor:
        model(table())
    return monitor.metrics()


def scheduled():
    layer = sr.LowRankLinear(500, 400, 8)
    optimizer = torch.optim.Adam(layer.parameters())
    scheduler = sr.RankScheduler(layer, optimizer, every=10)
    for batch in table().split(200):
        (layer(batch) - batch[:, :400]).square().mean().backward()
        optimizer.step()
        scheduler.step()


def faces():
    images, labels = table(3000, 5000)[:400].view(400, 1, 100, 50), torch.arange(400) % 40
    return sr.Eigenfaces(max_rank=32).fit(images, labels).predict(images)


def video():
    frames = torch.rand(3, 120, 160) / 2 + 0.01 * torch.rand(64, 3, 120, 160)
    return sr.BackgroundSubtractor()(frames)


def rank(make=lambda X: X, **options):
    return lambda: sr.estimate_rank(make(table()), **options).rank


CALLS = {
    "rank": rank(),
    "centred": rank(center=True),
    "scaled": rank(center=True, scale=True),
    "signal": rank(center=True, rule="signal"),
    "variance": rank(center=True, variance=0.9),
    "missing": rank(lambda X: X.masked_fill(torch.rand(X.shape) < 0.1, torch.nan), allow_nan=True),
    "wide": rank(lambda X: X.T),
    "batch": rank(lambda X: X.view(-1, 200, 50)),
    "gram": rank(lambda X: sr.gram(X, center=True)),
    "block": rank(center=True, method="block"),
    "kpm": rank(center=True, method="kpm"),
    "lanczos": rank(center=True, method="lanczos"),
    "density": lambda: sr.spectral_density(sr.gram(table())),
    "svd": lambda: sr.randomized_svd(table(), center=True),
    "svd at a rank": lambda: sr.randomized_svd(table(), 20),
    "AdaptivePCA": lambda: AdaptivePCA().fit(table().numpy()),
    "full stream": lambda: streamed(table(), covariance="full"),
    "sketch": lambda: streamed(table(3000, 5000), covariance="sketch"),
    "monitor": monitored,
    "compress": lambda: sr.compress(network(), table()[:2000], size=0.5, progress=False),
    "scheduler": scheduled,
    "faces": faces,
    "video": video,
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", CALLS)
def test_float64_does_little_of_the_work(name):
    table(), table(3000, 5000)  # made before the count
    with Arithmetic() as counted:
        CALLS[name]()
    assert counted.double_share < 0.02, counted.double.most_common(3)


def test_a_narrow_sketch_spends_more_on_its_small_problems():
    rows = table()
    with Arithmetic() as counted:
        streamed(rows, covariance="sketch")
    assert counted.double_share < 0.15


def test_the_count_sees_float64_where_the_answer_needs_it():
    X = table()[:, :40] @ table()[:40]
    with Arithmetic() as counted:
        assert int(sr.estimate_rank(X, rule="numerical", method="exact")) == 40
    assert counted.double_share > 0.3
