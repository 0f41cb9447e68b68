"""Whole objects that earlier releases pickled. They name the modules of their day."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.base import clone

import torch_specrank as sr

SAVED = Path(__file__).parent / "saved"
pytestmark = pytest.mark.filterwarnings("ignore:Sparse", "ignore:Trying to unpickle")


@pytest.fixture
def saved():
    return torch.load(SAVED / "pickles_1.pt", weights_only=False)


@pytest.mark.parametrize("name", ["default", "narrow"])
def test_adaptive_pca(name):
    saved = pickle.loads((SAVED / "adaptive_pca_1.pkl").read_bytes())[name]
    model, X = saved["model"], saved["input"]
    np.testing.assert_allclose(model.transform(X), saved["output"], atol=1e-9)
    assert model.inverse_transform(saved["output"]).shape == X.shape and "PCA(" in repr(model)
    rank = model.n_components_
    assert model.partial_fit(X).n_components_ == rank and model.n_samples_seen_ == 230
    assert clone(model).fit(X).n_components_ >= 2


@pytest.mark.parametrize("name", ["pca", "variance", "fixed", "slope", "tracker"])
def test_streams(saved, name):
    streams = saved["streams"]
    module, rank, output = streams["modules"][name].values()
    assert module.rank == rank == int(module.estimate())
    torch.testing.assert_close(module(streams["input"]), output, atol=1e-4, rtol=1e-4)
    module.update(streams["more"])
    twin = pickle.loads(pickle.dumps(module))
    twin.load_state_dict(module.state_dict())
    assert twin.rank == rank and twin.samples_seen == 340


def test_faces(saved):
    model, people, scores = saved["faces"].values()
    torch.testing.assert_close(model(people), scores)
    model.update(people, [0, 1, 2, 3])
    assert model.rank == 3 and model.predict(people).tolist() == [0, 1, 2, 3]


def test_video(saved):
    model, frame, mask = saved["video"].values()
    found = model(frame)  # the detector has changed, by a pixel here and there on the outline
    assert found[mask].all() and found.sum() < 1.15 * mask.sum() and model.scene.format_version == 2
    sr.BackgroundSubtractor().load_state_dict(model.state_dict())
    assert model.train()(frame.expand(40, -1, -1, -1))[-1, 10, 12]


def test_deep_video_of_format_2():
    saved = torch.load(SAVED / "background_2.pt", weights_only=False)
    loaded = sr.BackgroundSubtractor(ignore=saved["model"].ignore).eval()
    loaded.load_state_dict(saved["state"])
    for model in (saved["model"], loaded):
        torch.testing.assert_close(model.background, saved["background"])
        assert (model(saved["input"]) ^ saved["output"]).sum() < 0.1 * saved["output"].sum()


def test_estimates_and_densities(saved):
    for facts in saved["estimates"].values():
        estimate = facts.pop("estimate")
        torch.testing.assert_close(estimate.density.cdf(3.0), facts.pop("cdf"))
        assert repr(estimate.gaps) == facts.pop("gaps")
        torch.testing.assert_close({name: getattr(estimate, name) for name in facts}, facts)
        assert repr(pickle.loads(pickle.dumps(estimate))) == repr(estimate)
        assert repr(estimate).startswith("Rank")
    for density, cdf, pdf in map(dict.values, saved["densities"].values()):
        torch.testing.assert_close((density.cdf(500.0), density.pdf(500.0)), (cdf, pdf))
        assert "60 eigenvalues" in repr(density)


def test_operators_and_a_monitor(saved):
    assert int(sr.estimate_rank(saved["gram"])) == int(sr.estimate_rank(saved["sparse gram"])) == 3
    monitor, model, ranks = saved["monitor"].values()
    with monitor:
        model(torch.randn(50, 3))
    assert monitor.ranks() == ranks


@pytest.mark.parametrize("version", [1, 2])
def test_training_and_compression(version):
    """The scheduler was saved while it gathered evidence."""
    saved = torch.load(SAVED / f"layers_{version}.pt", weights_only=False)
    torch.testing.assert_close(saved["smaller"](saved["input"]), saved["output"])
    assert "model" in str(saved["report"]) and saved["report"].error < 0.05
    layer, optimizer, scheduler = saved["training"]
    sr.RankScheduler(layer, optimizer).load_state_dict(saved["state"])
    assert saved["state"]["format_version"] == version
    for x in torch.randn(100, 32, 20):
        optimizer.zero_grad()
        (layer(x) - x @ saved["target"] - torch.randn(32, 20) / 10).square().mean().backward()
        optimizer.step()
        scheduler.step()
    assert layer.rank == 3
