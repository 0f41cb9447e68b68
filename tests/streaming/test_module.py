import copy
import io
import pickle
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torch_specrank as sr
from benchmarks import planted

SAVED = Path(__file__).parents[1] / "saved"
FEATURES = 120
BATCHES = planted.spiked(FEATURES, 800, 4, 3).float().split(100)


def trained(kind=sr.StreamingPCA, **options):
    module = kind(FEATURES, max_rank=8, half_life=300, **options)
    for batch in BATCHES[:3]:
        module(batch.to(module.basis.device))
    return module


def assert_same_state(module, state):
    torch.testing.assert_close(dict(module.state_dict()), dict(state), atol=0, rtol=0)


def test_forward_shapes_and_gradients(device):
    x = BATCHES[3].reshape(10, 10, FEATURES).to(device).requires_grad_()
    assert trained(sr.AdaptiveRank, device=device)(x) is x
    pca = trained(device=device)
    scores = pca(x)
    components = pca.components
    assert scores.shape == (10, 10, 8) and not scores[..., 4:].any()
    (scores.sum() + 0 * pca(x).sum()).backward()
    torch.testing.assert_close(x.grad[0, 0], components.sum(0))
    assert not any(buffer.requires_grad for buffer in pca.buffers())
    assert pca(x[:0]).shape == (0, 10, 8)
    assert not sr.StreamingPCA(FEATURES).eval()(BATCHES[0]).any()


def test_eval_freezes_and_reset_forgets():
    pca = trained().eval()
    state = copy.deepcopy(pca.state_dict())
    pca(BATCHES[3])
    assert_same_state(pca, state)
    pca.reset()
    assert_same_state(pca, sr.StreamingPCA(FEATURES, max_rank=8).state_dict())


@pytest.mark.parametrize("skip", [False, True])
@pytest.mark.parametrize("fault", [torch.nan, torch.inf, 1e30, "width"])
@pytest.mark.parametrize(("covariance", "rows"), [("sketch", 100), ("full", 100), ("full", 1)])
def test_a_bad_batch_changes_nothing(fault, skip, covariance, rows):
    tracker = trained(sr.AdaptiveRank, skip_invalid=skip, covariance=covariance, every=2)
    batch = BATCHES[3][:rows].clone()
    state = copy.deepcopy(tracker.state_dict())
    if fault == "width":
        batch = batch[:, 1:]
    else:
        batch[0, 7] = fault
    if skip:
        tracker(batch)
    else:
        with pytest.raises(ValueError, match="num_features" if fault == "width" else "NaN"):
            tracker(batch)
    assert_same_state(tracker, state)


@pytest.mark.parametrize(
    "options",
    [
        *({"half_life": 0}, {"max_rank": 0}, {"every": 0}, {"rank": 11}, {"rank": 2, "atol": 1}),
        *({"method": "svd"}, {"covariance": "dense"}),
    ],
)
def test_bad_arguments(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        sr.StreamingPCA(10, **options)


def through_state_dict(pca):
    file = io.BytesIO()
    torch.save(dict(pca.state_dict()), file)
    fresh = copy.deepcopy(pca)
    fresh.reset()
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return fresh


@pytest.mark.parametrize(
    "clone",
    [
        through_state_dict,
        copy.deepcopy,
        lambda pca: pickle.loads(pickle.dumps(pca)),
        lambda pca: copy.deepcopy(pca).half(),
        lambda pca: nn.Sequential(copy.deepcopy(pca)).to(torch.bfloat16).float()[0],
    ],
)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"covariance": "sketch"},
        {"dtype": torch.float64, "covariance": "sketch"},
        {"every": 2, "steady": True, "scale": True, "covariance": "sketch"},
        {"every": 2, "steady": True, "scale": True},
        {"method": "lanczos", "every": 2, "steady": True},
        {"covariance": "full", "every": 5, "allow_nan": True},
    ],
    ids=str,
)
def test_a_copy_goes_on_bit_for_bit(clone, options):
    pca = trained(**options)
    twin = clone(pca)
    for batch in BATCHES[3:]:
        batch = batch.masked_fill(pca.allow_nan * (torch.rand(batch.shape) < 0.1), torch.nan)
        assert torch.equal(pca(batch), twin(batch))
    assert_same_state(twin, pca.state_dict())


def test_a_float64_state_widens_the_module():
    pca = sr.StreamingPCA(FEATURES, max_rank=8, half_life=300)
    pca.load_state_dict(state := trained(dtype=torch.float64).state_dict())
    assert_same_state(pca, state)


@pytest.mark.parametrize("options", [{}, {"method": "block"}, {"method": "kpm", "steady": True}])
def test_format_1_still_loads_and_a_later_one_is_refused(options):
    saved = torch.load(SAVED / "streaming_pca_1.pt", weights_only=True)
    pca = sr.StreamingPCA(FEATURES, max_rank=8, half_life=300, **options).eval()
    pca.load_state_dict(saved["state"])
    torch.testing.assert_close(pca(saved["input"]), saved["output"], atol=1e-4, rtol=1e-4)
    rank, variances = pca.rank, pca.explained_variance
    pca.update(pca.mean)
    assert pca.rank == rank
    torch.testing.assert_close(pca.explained_variance, variances, rtol=0.01, atol=0)
    with pytest.raises(ValueError, match="upgrade"):
        pca.load_state_dict({**saved["state"], "format_version": torch.tensor(99)})


@pytest.mark.parametrize("form", ["sketch", "full"])
def test_format_2(form):
    saved = torch.load(SAVED / "streaming_pca_2.pt", weights_only=True)[form]
    pca = sr.StreamingPCA(**saved["options"]).eval()
    pca.load_state_dict(saved["state"])
    torch.testing.assert_close(pca(saved["input"]), saved["output"], atol=1e-4, rtol=1e-4)
    pca.update(saved["input"])
    assert pca.rank == 4


def test_a_tracker_in_a_backward_hook_observes():
    tracker, y = sr.AdaptiveRank(50), nn.Linear(3, 50)(torch.randn(100, 3))
    y.register_hook(tracker)
    y.square().sum().backward()
    assert tracker.samples_seen == 100 and tracker.rank == 3


@pytest.mark.parametrize("covariance", ["sketch", "full"])
def test_a_large_batch_is_cast_in_pieces(covariance):
    rows = planted.spiked(FEATURES, 1000, 4, 3).half().repeat(40, 1)
    pca = sr.StreamingPCA(FEATURES, rank=4, covariance=covariance)
    with torch.profiler.profile(profile_memory=True) as profile:
        pca.update(rows)
        pca.transform(rows)
    largest = max(event.self_cpu_memory_usage for event in profile.events())
    assert 0 < largest < rows.nbytes / 2
    expected = torch.linalg.eigvalsh(rows.float().T.cov()).flip(0)[:4]
    torch.testing.assert_close(pca.explained_variance, expected, rtol=2e-3, atol=0)


def test_precision(device):
    pca, batch = trained(device=device), BATCHES[3].to(device)
    twin = copy.deepcopy(pca)
    with torch.autocast(device.type):
        scores = pca(batch)
    assert torch.equal(scores, twin(batch))
    assert pca.half()(batch.half()).dtype == torch.float16
    assert pca.double()(batch.double()).dtype == pca.components.dtype == torch.float64
    assert pca.rank == 4


def test_inference_mode():
    with torch.inference_mode():
        pca = trained().double()
    x = BATCHES[3].clone().requires_grad_()
    pca(x).sum().backward()
    assert pca.rank == 4 and x.grad.any()


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing_observes_once(reentrant):
    pca, twin, x = trained(), trained(), BATCHES[3].clone().requires_grad_()
    checkpoint(lambda rows: pca(rows).square(), x, use_reentrant=reentrant).sum().backward()
    twin(x)
    assert_same_state(pca, twin.state_dict())


def test_compile_and_export():
    pca, twin = trained(whiten=True), trained(whiten=True)
    compiled = torch.compile(pca, backend="aot_eager")
    for batch in BATCHES[3:5]:
        x = batch.clone().requires_grad_()
        scores = compiled(x)
        scores.sum().backward()
        torch.testing.assert_close(scores, twin(batch))
    expected = twin.eval()(BATCHES[5])
    whole = torch.compile(pca.eval(), backend="aot_eager", fullgraph=True)
    torch.testing.assert_close(whole(BATCHES[5]), expected)
    exported = torch.export.export(pca, (BATCHES[0],)).module()
    torch.testing.assert_close(exported(BATCHES[5]), expected)


@pytest.mark.parametrize(
    "options", [{}, {"covariance": "sketch"}, {"method": "kpm"}, {"rule": "slope"}]
)
@pytest.mark.parametrize("size", [10, 100])
def test_no_stray_tensors_and_no_global_randomness(options, size):
    pca, twin, state = trained(**options), trained(**options), torch.get_rng_state()
    batch = BATCHES[3][:size]
    sparse = batch.to_sparse()

    def exercise(module):
        module.update(sparse)
        module.merge(module)
        return module.inverse_transform(module(batch)), module.estimate().threshold

    with torch.device("meta"):
        results = exercise(pca)
    torch.testing.assert_close(results, exercise(twin), atol=0, rtol=0)
    assert torch.equal(state, torch.get_rng_state())
