"""``every="manual"``: a forward only adds and scores, and ``refresh`` estimates."""

import copy

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

import torch_specrank as sr
from benchmarks import planted
from tests.streaming.test_module import assert_same_state
from tests.streaming.test_tracking import batch_variances

X = planted.spiked(120, 1200, 4, 4).float() + 3
OPTIONS = [
    {"half_life": 300, "scale": True, "whiten": True, "steady": True},
    *({"allow_nan": True}, {"num_streams": 2}),
]


def test_only_refresh_estimates(form):
    pca = sr.StreamingPCA(120, covariance=form, every="manual")
    assert not any(pca(batch).any() for batch in X.split(100)) and pca.rank == 0
    pca.refresh()
    torch.testing.assert_close(pca.explained_variance, batch_variances(X, 4), rtol=2e-3, atol=0)
    assert pca(X[:5]).count_nonzero(1).tolist() == [4] * 5


def test_auto_takes_the_full_covariance_for_it():
    assert sr.AdaptiveRank(4096, every="manual", device="meta").covariance == "full"
    with pytest.raises(ValueError, match="manual"):
        sr.AdaptiveRank(4, every="never")


@pytest.mark.skipif(torch.__version__ < "2.5", reason="its compiler breaks the graph")
@pytest.mark.parametrize(
    ("kind", "options"), [(sr.AdaptiveRank, {}), *((sr.StreamingPCA, o) for o in OPTIONS)]
)
def test_a_training_forward_is_one_graph(kind, options):
    torch.compiler.reset()
    module, twin = (kind(120, every="manual", max_rank=8, **options) for _ in range(2))
    rows = torch.stack([X, -X], 1) if module.num_streams else X
    rows = rows.masked_fill(module.allow_nan * (torch.rand(rows.shape) < 0.1), torch.nan)
    compiled = torch.compile(module, backend="aot_eager", fullgraph=True)
    for step, batch in enumerate(rows.split(200)):
        x, y = (batch.clone().requires_grad_() for _ in range(2))
        outputs = compiled(x), twin(y)
        sum(each.nansum() for each in outputs).backward()
        torch.testing.assert_close(*zip(outputs, (x.grad, y.grad), strict=True), equal_nan=True)
        if step % 2:
            module.refresh(), twin.refresh()
    assert torch.as_tensor(module.rank).eq(4).all() and module.samples_seen == 1200


def test_its_recorded_operations_replay_bit_for_bit():
    """As a CUDA graph does: no Python runs, and the buffers stay where they are."""
    pca = sr.StreamingPCA(120, every="manual", half_life=300)
    pca(X[:100]), pca.refresh()
    replay = make_fx(pca)(X[100:200])
    twin = copy.deepcopy(pca)
    for step, batch in enumerate(X[200:].split(100)):
        assert torch.equal(replay(batch), twin(batch))
        if step % 3 == 2:
            pca.refresh(), twin.refresh()
    assert_same_state(pca, twin.state_dict())
    assert torch.equal(pca.mean, twin.mean)


@pytest.mark.parametrize("fault", [torch.nan, torch.inf, 1e30])
@pytest.mark.parametrize("rows_before", [0, 300])
def test_a_forward_passes_over_a_bad_batch_and_refresh_says_so(fault, rows_before):
    pca = sr.StreamingPCA(120, every="manual", half_life=100)
    pca(X[:rows_before])
    state, bad = copy.deepcopy(pca.state_dict()), X[:9].index_fill(0, torch.tensor(3), fault)
    assert pca(bad)[:3].isfinite().all()
    assert_same_state(pca, state)
    pca(X)
    with pytest.warns(UserWarning, match="passed over"):
        pca.refresh()
    with pytest.raises(ValueError, match="NaN"):
        pca.update(bad)
    assert pca.rank == 4
