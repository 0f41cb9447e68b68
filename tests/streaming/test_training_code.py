"""Weight averaging, the meta device, FSDP's casts, function transforms, frames and files."""

import copy

import pandas as pd
import pytest
import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

import torch_specrank as sr
from benchmarks import planted
from tests.helpers import OnDisk
from tests.streaming.test_module import assert_same_state

X = planted.spiked(120, 2400, 5, 5).float() + 2


@pytest.mark.parametrize(
    "how", [{"multi_avg_fn": get_ema_multi_avg_fn(0.9)}, {}], ids=["ema", "swa"]
)
@pytest.mark.parametrize("use_buffers", [False, True])
def test_an_averaged_copy_has_the_rank_and_saves(form, how, use_buffers):
    pca = sr.StreamingPCA(120, covariance=form, steady=True)
    average = AveragedModel(
        model := nn.Sequential(pca, nn.PReLU(init=1.0)), use_buffers=use_buffers, **how
    )
    for batch in X.split(8):
        pca(batch)
        average.update_parameters(model)
    scores = average.eval()(X)
    assert scores.any(0).sum() == average.module[0].rank == 5
    assert (scores - pca.eval()(X)).norm() < 0.15 * scores.norm()
    (fresh := sr.StreamingPCA(120, steady=True)).load_state_dict(average.module[0].state_dict())
    fresh.update(X)
    assert fresh.rank == 5


def from_meta(make):
    with torch.device("meta"):
        module = make().eval().train()
    for buffer in module.to_empty(device="cpu").buffers():
        buffer.fill_(123)  # stands for whatever the memory held
    for part in module.modules():
        part.reset_parameters()
    return module


@pytest.mark.parametrize(
    "make",
    [
        lambda: sr.StreamingPCA(120, steady=True),
        lambda: sr.AdaptiveRank(700, num_streams=2),
        sr.Eigenfaces,
        sr.BackgroundSubtractor,
    ],
)
def test_reset_parameters_after_to_empty(make):
    torch.testing.assert_close(dict(from_meta(make).named_buffers()), dict(make().named_buffers()))


def test_loading_by_assignment(form):
    saved, pca = (
        sr.StreamingPCA(120, covariance=form),
        sr.StreamingPCA(120, covariance=form, device="meta"),
    )
    saved(X[:2000]), saved(X[2000])
    pca.load_state_dict(copy.deepcopy(saved.state_dict()), assign=True)
    assert torch.equal(pca.to("cpu")(X[2001:]), saved(X[2001:])) and pca.rank == 5


def cast(module, dtype):
    """What FSDP does for ``buffer_dtype``, before the first forward and after each checkpoint."""
    for buffer in module.buffers():
        if buffer.is_floating_point():
            buffer.data = buffer.to(dtype)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32])
def test_a_cast_behind_the_modules_back_is_undone(form, dtype):
    pca, twin = (sr.StreamingPCA(120, covariance=form, steady=True) for _ in range(2))
    for step, batch in enumerate(X.split(20)):
        if not step % 25:
            cast(pca, dtype)
        assert torch.equal(pca(batch), twin(batch))
    cast(pca, dtype)
    assert_same_state(pca, twin.state_dict())
    cast(pca.eval(), dtype)
    assert torch.equal(pca(X), twin.eval()(X))


def test_a_cast_that_cannot_be_undone_is_reported():
    pca = sr.StreamingPCA(120)
    pca(X)
    cast(pca, torch.bfloat16)
    pca.running_mean.add_(1)
    with pytest.warns(UserWarning, match="buffer_dtype"):
        pca(X)
    assert pca.weight == 2 * len(X)


@pytest.mark.parametrize("options", [{}, {"allow_nan": True, "whiten": True}], ids=str)
def test_function_transforms(form, options):
    pca = sr.StreamingPCA(120, covariance=form, **options)
    pca(X), pca(X[0])
    state = copy.deepcopy(pca.state_dict())
    for transform in (torch.func.vmap(pca), torch.func.grad(lambda x: pca(x).sum())):
        with pytest.raises(RuntimeError, match="eval"):
            transform(X[:8])
    assert_same_state(pca, state)
    torch.testing.assert_close(torch.func.vmap(pca.transform)(X[:8]), pca.transform(X[:8]))
    torch.testing.assert_close(torch.func.vmap(pca.eval())(X[:8]), pca(X[:8]))
    assert torch.func.jacrev(pca)(X[0]).shape == (64, 120)


def test_functional_call_works_on_the_buffers_that_it_is_given():
    pca = sr.StreamingPCA(120)
    pca(X), pca(X[0])
    twin, given = copy.deepcopy(pca), copy.deepcopy(dict(pca.named_buffers()))
    scores = [torch.func.functional_call(pca, given, x) for x in X[:300]]
    assert_same_state(pca, twin.state_dict())
    assert torch.equal(scores[-1], [twin(x) for x in X[:300]][-1])


def test_columns_in_another_order_are_refused():
    frame, pca = pd.DataFrame(X.numpy()).add_prefix("c"), sr.StreamingPCA(120)
    pca.update(frame[:1000])
    pca.update(frame.iloc[1000])
    (loaded := sr.StreamingPCA(120)).load_state_dict(pca.state_dict())
    for call in (loaded.update, loaded.transform, loaded.reconstruct, loaded.impute):
        for turned in (frame.iloc[:, ::-1], frame.iloc[0, ::-1]):
            with pytest.raises(ValueError, match="order"):
                call(turned)
    (shard := sr.StreamingPCA(120)).update(frame.iloc[:, ::-1])
    with pytest.raises(ValueError, match="order"):
        loaded.merge(shard)
    assert loaded.samples_seen == 1001 and loaded.transform(frame).shape == (2400, 5)


def test_an_array_on_disk_is_read_in_slices(form):
    rows, weights = X.repeat(8, 1), torch.arange(8 * 2400) % 3
    pca, twin = (sr.StreamingPCA(120, covariance=form) for _ in range(2))
    pca.update(disk := OnDisk(rows.numpy()), sample_weight=weights)
    twin.update(rows.repeat_interleave(weights, 0))
    torch.testing.assert_close(pca.transform(disk), twin.transform(rows), atol=0.02, rtol=0)
    assert disk.most < len(rows) / 4
    rows[-1, 0] = torch.nan
    for module in (pca, sr.StreamingPCA(120)):
        state = copy.deepcopy(module.state_dict())
        with pytest.raises(ValueError, match="NaN"):
            module.update(disk)
        assert_same_state(module, state)
