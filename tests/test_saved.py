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
    assert found[mask].all() and found.sum() < 1.15 * mask.sum() and model.scene.format_version == 5
    sr.BackgroundSubtractor().load_state_dict(model.state_dict())
    assert model.train()(frame.expand(40, -1, -1, -1))[-1, 10, 12]


def test_deep_video_of_format_2():
    saved = torch.load(SAVED / "background_2.pt", weights_only=False)
    loaded = sr.BackgroundSubtractor(ignore=saved["model"].ignore).eval()
    loaded.load_state_dict(saved["state"])
    for model in (saved["model"], loaded):
        torch.testing.assert_close(model.background, saved["background"])
        assert (model(saved["input"]) ^ saved["output"]).sum() < 0.1 * saved["output"].sum()


@pytest.mark.parametrize("version", [3, 4])
def test_video_goes_on_in_the_middle_of_a_period(version):
    saved = torch.load(SAVED / f"background_{version}.pt", weights_only=False)
    (loaded := sr.BackgroundSubtractor(rank=1)).load_state_dict(saved["state"])
    for model in (saved["model"], loaded):
        torch.testing.assert_close(model.background, saved["background"])
        masks = model(saved["input"].repeat(20, 1, 1, 1))
        assert (masks[-2:] ^ saved["output"]).sum() < 0.15 * saved["output"].sum()
        assert model.rank == 1 and model.scene.frames_seen == 83


def test_video_of_format_5_keeps_its_light():
    saved = torch.load(SAVED / "background_5.pt", weights_only=False)
    (loaded := sr.BackgroundSubtractor()).load_state_dict(saved["state"])
    for model in (saved["model"], loaded):
        torch.testing.assert_close(model.background, saved["background"])
        assert model.rank == 1 and model.scene.frames_seen == 43
        assert (model(saved["input"]) ^ saved["output"]).sum() < 0.15 * saved["output"].sum()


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


@pytest.mark.parametrize("version", [1, 2, 3])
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


@pytest.fixture
def second():
    return torch.load(SAVED / "pickles_2.pt", weights_only=False)


STREAMS = ["default", "wider than its sketch", "wide", "tracker", "steady", "scaled", "full"]


@pytest.mark.filterwarnings("ignore:The rank has reached")
@pytest.mark.parametrize("name", [*STREAMS, "lanczos", "sketch", "fixed"])
def test_streams_of_format_2(second, name):
    saved = second["streams"][name]
    loaded = getattr(sr, saved["kind"])(saved["features"], **saved["options"]).eval()
    loaded.load_state_dict(saved["state"])
    for module in (saved["module"], loaded):
        assert module.rank == saved["rank"] and module.samples_seen == 300
        output = module(saved["input"])
        torch.testing.assert_close(output, saved["output"], atol=1e-4, rtol=1e-4, equal_nan=True)
        # A scaled sketch that becomes a full covariance guesses its tail anew, column by column.
        slack = 0.04 if name == "scaled" and module is loaded else 0.02
        assert module.effective_rank == pytest.approx(saved["effective_rank"], rel=slack)
        module.update(saved["input"])
        assert module.samples_seen == 304 and (module.rank == saved["rank"] or name == "scaled")


def test_an_unused_stream_of_format_2(second):
    (loaded := sr.StreamingPCA(20)).load_state_dict(second["empty"]["state"])
    for module in (second["empty"]["module"], loaded):
        module.update(torch.randn(200, 2) @ torch.randn(2, 20))
        assert module.rank == 2


@pytest.mark.parametrize("name", ["faces", "video"])
def test_vision_of_format_2(second, name):
    model, state, given, output = second[name].values()
    (loaded := type(model)().eval()).load_state_dict(state)
    torch.testing.assert_close(found := model(given), loaded(given))
    if name == "video":  # the detector has changed, by a pixel here and there on the outline
        assert (found ^ output).sum() < 0.15 * output.sum()
    else:
        torch.testing.assert_close(found, output)


def test_results_and_layers_of_format_2(second):
    assert all(repr(each["estimate"]) == each["text"] for each in second["estimates"].values())
    for density, cdf in map(dict.values, second["densities"].values()):
        torch.testing.assert_close(density.cdf(5.0), cdf)
    assert int(sr.estimate_rank(second["gram"])) == len(second["svd"][1]) == 3
    monitor, model, ranks = second["monitor"].values()
    assert monitor.ranks() == ranks and monitor.trackers["0"].samples_seen == 120
    with monitor:
        model(torch.randn(50, 3))
    assert monitor.ranks() == ranks
    smaller, report, tokens, output, conv, picture, convolved = second["layers"].values()
    torch.testing.assert_close((smaller(tokens), conv(picture)), (output, convolved))
    assert [layer.rank for layer in report.layers.values()] == [2, 2]


@pytest.mark.filterwarnings("ignore:The rank has reached")
@pytest.mark.parametrize("name", ["default", "narrow"])
def test_adaptive_pca_of_format_2(name):
    model, X, output = pickle.loads((SAVED / "adaptive_pca_2.pkl").read_bytes())[name].values()
    np.testing.assert_allclose(model.transform(X), output, atol=1e-4)
    assert model.components_.shape == (output.shape[1], X.shape[1])
    assert model.partial_fit(X).n_samples_seen_ == 230 and model.n_components_ >= 3


@pytest.mark.parametrize("name", ["full", "sketch", "many"])
def test_streams_of_format_3(name):
    """They were saved while rows waited."""
    saved = torch.load(SAVED / "streams_3.pt", weights_only=False)[name]
    loaded = sr.StreamingPCA(**saved["options"])
    loaded.load_state_dict(saved["state"])
    for module in (saved["module"], loaded):
        assert module.rows_waiting == 3 and module.samples_seen == 203
        torch.testing.assert_close(
            module.transform(saved["input"]), saved["output"], atol=1e-3, rtol=0
        )


def test_adaptive_pca_of_format_3():
    model, X, output = torch.load(SAVED / "streams_3.pt", weights_only=False)["sklearn"].values()
    np.testing.assert_allclose(model.transform(X), output, atol=1e-4)
    assert model.partial_fit(X).n_samples_seen_ == 206


@pytest.fixture(scope="module")
def third():
    return torch.load(SAVED / "pickles_3.pt", weights_only=False)


THIRD = ["tracker", "unread tracker", "steady", "steady sketch", "lanczos", "missing", "robust"]
THIRD += ["autocorrelated", "changes", "every option", "complex", "complex sketch"]


@pytest.mark.parametrize("name", THIRD)
def test_every_option_of_format_3(third, name):
    saved = third["streams"][name]
    loaded = getattr(sr, saved["kind"])(saved["features"], **saved["options"])
    loaded.load_state_dict(saved["state"])
    for module in (saved["module"], loaded):
        module.refresh()
        assert torch.as_tensor(module.rank).equal(saved["rank"]) and module.samples_seen == 303
        slack = 0.02 if module.allow_nan or module.robust else 1e-3  # waiting rows are judged anew
        output = module.eval()(saved["input"])
        torch.testing.assert_close(output, saved["output"], atol=slack, rtol=0, equal_nan=True)
        module.update(saved["more"])
        assert torch.as_tensor(module.rank).equal(saved["rank"]) and module.rows_left_out.max() < 5
    torch.testing.assert_close(
        dict(loaded.state_dict()), dict(saved["module"].state_dict()), equal_nan=True
    )


def test_the_recent_rows_of_format_3_keep_their_order(third):
    saved = third["streams"]["changes"]
    (loaded := sr.StreamingPCA(12, **saved["options"])).load_state_dict(saved["state"])
    count = int(saved["state"]["rows_recorded"])
    assert count == 250 and torch.equal(
        loaded.recent_rows[-count:], saved["state"]["recent_rows"][:count]
    )


def test_the_other_classes_of_format_3(third):
    for name, fresh in (
        ("detector", sr.AnomalyDetector(6, lags=1, half_life=500)),
        ("faces", sr.Eigenfaces(max_rank=8)),
    ):
        module, state, given, output = third[name].values()
        fresh.load_state_dict(state)
        for found in (module(given), fresh(given)):
            # After ten rows, that release learnt a stretch and set a new limit.
            found, same = (found.score, 10) if name == "detector" else (found, None)
            torch.testing.assert_close(found[:same], output[:same])
            torch.testing.assert_close(found, output, rtol=0.05, atol=1e-5)
    monitor, model, ranks = third["monitor"].values()
    with monitor:
        model(torch.randn(50, 3))
    assert monitor.ranks() == ranks
    model, X, output = third["sklearn"].values()
    np.testing.assert_allclose(model.transform(X), output, atol=1e-3)
    assert model.partial_fit(X).n_samples_seen_ == 207


def test_a_detector_of_format_1_goes_on_learning(third):
    module, state, given, _ = third["detector"].values()
    (loaded := sr.AnomalyDetector(6, half_life=500)).load_state_dict(state)
    for detector in (module, loaded):
        weight = float(detector.weight)
        alarms = detector(given.repeat(8, 1)).alarm
        assert detector.lags == 1 and detector.weight > weight and alarms.float().mean() < 0.1
        assert detector(given + 100).alarm.all() and detector.format_version == 2


def test_a_detector_of_format_2():
    module, state, given, output = torch.load(SAVED / "detector_2.pt", weights_only=False).values()
    (loaded := sr.AnomalyDetector(3, half_life=500)).load_state_dict(state)
    for detector in (module, loaded):
        torch.testing.assert_close(detector(given).score, output)


@pytest.mark.parametrize("version", [5, 6])
def test_formats_5_and_6(version):
    for saved in torch.load(SAVED / f"streams_{version}.pt", weights_only=False).values():
        (loaded := sr.StreamingPCA(12, **saved["options"])).load_state_dict(saved["state"])
        for module in (saved["module"], loaded):
            assert module.rows_waiting > 0 and module.format_version == 6
            torch.testing.assert_close(
                module.transform(saved["input"]), saved["output"], atol=1e-3, rtol=0
            )


def test_a_later_format_is_refused_with_the_release_that_wrote_it(monkeypatch, tmp_path):
    model = torch.nn.Sequential(sr.StreamingPCA(4), sr.LowRankLinear(4, 4, rank=2))
    scheduler = sr.RankScheduler(model, torch.optim.SGD(model.parameters()))
    with monkeypatch.context() as later:
        later.setattr(sr.StreamingPCA, "FORMAT_VERSION", 99)
        later.setattr("torch_specrank.streaming.stateful.__version__", "7.1.0")
        later.setattr("torch_specrank.scheduling.scheduler.__version__", "7.1.0")
        later.setattr("torch_specrank.scheduling.scheduler._FORMAT_VERSION", 99)
        torch.save([model.state_dict(), scheduler.state_dict()], tmp_path / "states.pt")
        pickled = pickle.dumps(model[0])
    state, schedule = torch.load(tmp_path / "states.pt", weights_only=True)
    loads = {
        model.load_state_dict: state,
        scheduler.load_state_dict: schedule,
        pickle.loads: pickled,
    }
    for load, saved in loads.items():
        with pytest.raises(
            ValueError, match=rf"torch-specrank 7\.1\.0 in .*{sr.__version__} reads"
        ):
            load(saved)
    with pytest.raises(ValueError, match="a later release in format 99"):
        model.load_state_dict(dict(state))  # a plain copy has lost the metadata
