"""Reads change nothing, and an update or a load happens whole or not at all."""

import copy
import multiprocessing
import sys
import threading
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torch_specrank as sr
from benchmarks import planted
from tests.streaming.test_module import assert_same_state

X = planted.spiked(120, 3000, 4, 4).float() + 3
OPTIONS = [
    *({}, {"half_life": 200, "steady": True, "scale": True}, {"every": 4}, {"allow_nan": True}),
    *({"robust": True, "detect_changes": True}, {"autocorrelated": True}),
]


def read_all(pca):
    rows = X[:5]
    results = [pca.rank, pca.mean, pca.units, pca.components, pca.explained_variance]
    results += [pca.effective_rank, pca.estimate().threshold, pca.rows_left_out]
    return [*results, pca.reconstruct(rows), pca.impute(rows), pca.eval()(rows), pca.train().rank]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_reads_change_no_later_bit_and_are_a_function_of_the_state(form, options):
    read, unread = (sr.StreamingPCA(120, covariance=form, **options) for _ in range(2))
    rows = X[:1500].masked_fill(read.allow_nan * (torch.rand(1500, 120) < 0.1), torch.nan)
    for step, batch in enumerate(rows.split([300] + [1, 29, 70] * 12)):
        call = "forward" if step < 4 or step > 30 else "update"
        results = [getattr(each, call)(batch) for each in (read, unread)]
        torch.testing.assert_close(*results, atol=0, rtol=0)
        found = read_all(read) if step > 3 else None
        if step % 9 == 5:
            torch.testing.assert_close(found, read_all(copy.deepcopy(unread)), atol=0, rtol=0)
    states = (dict(each.state_dict()) for each in (read, unread))
    torch.testing.assert_close(*states, atol=0, rtol=0, equal_nan=True)


def test_a_long_queue_is_read_alike_in_one_go_and_bit_by_bit():
    rows = planted.spiked(600, 3000, 4, 4).float()
    read, unread = (sr.StreamingPCA(600) for _ in range(2))
    for batch in rows.split([2000] + [100] * 10):
        read.update(batch), unread.update(batch)
        components = read.components
    assert unread.rows_waiting == 1000 and torch.equal(components, unread.components)
    unread.refresh()
    assert torch.equal(components, unread.components)


def test_other_threads_read_and_copy_while_one_updates(form):
    pca, twin = (sr.StreamingPCA(120, covariance=form) for _ in range(2))
    pca.update(X[:200]), twin.update(X[:200])
    stop, seen = threading.Event(), []

    def watch():
        while not stop.wait(0.001):
            clone, components = copy.deepcopy(pca), pca.components
            error = (components @ components.T - torch.eye(4)).abs().max()
            drift = (clone.mean - X[: int(clone.samples_seen)].mean(0)).abs().max()
            seen.append(max(float(error), float(drift)))

    (thread := threading.Thread(target=watch)).start()
    try:
        for batch in X[200:].split(10):
            assert torch.equal(pca(batch), twin(batch))
    finally:
        stop.set()
        thread.join()
    assert_same_state(pca, twin.state_dict())
    assert len(seen) > 3 and max(seen) < 1e-4


@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods()[:2])
def test_another_process_reads_the_state_that_it_was_started_with(method):
    pca = sr.StreamingPCA(120)
    for batch in X[:600].split(10):
        pca.update(batch)
    expected, context = copy.deepcopy(pca).transform(X[:9]), multiprocessing.get_context(method)
    loader = torch.utils.data.DataLoader(
        [X[:9]], None, collate_fn=pca.transform, num_workers=1, multiprocessing_context=context
    )
    scores = iter(loader)
    pca.update(X[600:] + 5)
    torch.testing.assert_close(next(scores), expected, atol=1e-4, rtol=0)


def interrupted(call, at):
    """Raise ``KeyboardInterrupt`` at the package's ``at``-th line. Returns the lines that ran."""
    package, lines = str(Path(sr.__file__).parent), 0

    def trace(frame, event, _):
        nonlocal lines
        if event == "line" and (lines := lines + 1) == at:
            raise KeyboardInterrupt
        return trace if frame.f_code.co_filename.startswith(package) else None

    sys.settrace(trace)
    try:
        call()
    except KeyboardInterrupt:
        pass
    finally:
        sys.settrace(None)
    return lines


@pytest.mark.parametrize("kind", ["one row", "many rows", "robust", "load", "merge"])
def test_ctrl_c_leaves_the_old_state_or_the_new(form, kind):
    before, other = (
        sr.StreamingPCA(120, covariance=form, robust=kind == "robust") for _ in range(2)
    )
    before.update(X[:300]), before.update(X[300]), other.update(X[:900] + 1)
    work = {
        "one row": lambda pca: pca.update(X[301]),
        "load": lambda pca: pca.load_state_dict(other.state_dict()),
        "merge": lambda pca: pca.merge(other),
    }.get(kind, lambda pca: pca.update(X[301:900]))
    after, outcomes = copy.deepcopy(before), set()
    lines = interrupted(lambda: work(after), -1)
    for at in {*range(1, lines, lines // 25 + 1), *range(lines - 8, lines + 2)}:
        pca = copy.deepcopy(before)
        interrupted(lambda pca=pca: work(pca), at)
        outcomes.add(is_new := bool(pca.samples_seen != before.samples_seen))
        assert_same_state(pca, (after if is_new else before).state_dict())
    assert outcomes == {False, True}


@pytest.mark.parametrize("is_nested", [False, True])
@pytest.mark.parametrize(
    "other", [{"num_features": 30}, {"max_rank": 8}, {"num_streams": 2}], ids=str
)
def test_a_refused_state_changes_nothing(other, is_nested):
    pca, saved = sr.StreamingPCA(120), sr.StreamingPCA(**{"num_features": 120, **other})
    pca.update(X), saved.update(torch.randn(500, *saved.running_mean.shape))
    state = copy.deepcopy(pca.state_dict())
    target, source = (nn.Sequential(each) if is_nested else each for each in (pca, saved))
    with pytest.raises(RuntimeError, match="size mismatch"):
        target.load_state_dict(source.state_dict())
    assert_same_state(pca, state)


def test_a_state_with_other_keys_changes_nothing():
    pca, saved = sr.StreamingPCA(120), sr.StreamingPCA(120, steady=True)
    pca.update(X), saved.update(X[:99] + 1)
    state = copy.deepcopy(pca.state_dict())
    with pytest.raises(RuntimeError, match="rotation"):
        pca.load_state_dict(saved.state_dict())
    assert_same_state(pca, state)


def test_a_refused_state_leaves_eigenfaces_alone():
    images, labels = torch.rand(12, 1, 12, 10), torch.arange(12) % 4
    model, other = sr.Eigenfaces().fit(images, labels), sr.Eigenfaces(max_rank=4)
    with pytest.raises(RuntimeError, match="size mismatch"):
        model.load_state_dict(other.fit(torch.rand(9, 1, 20, 20)).state_dict())
    assert model.predict(images).tolist() == labels.tolist()


@pytest.mark.parametrize("every", [None, "manual"])
@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize(
    "views", [[X[:32], X[32:64] + 1, X[64:96]], [X[:32]] * 2], ids=["3", "same"]
)
def test_several_calls_before_one_backward_under_checkpointing(views, reentrant, every):
    net = nn.Sequential(nn.Linear(120, 20), sr.StreamingPCA(20, every=every), nn.Linear(20, 1))
    net(X[100:116]), net[1].refresh()
    gradients = []
    for model, is_checkpointed in ((copy.deepcopy(net), False), (net, True)):
        given = [x.clone().requires_grad_() for x in views]
        run = (lambda x: checkpoint(net, x, use_reentrant=reentrant)) if is_checkpointed else model
        sum((at + 1) * run(x).square().mean() for at, x in enumerate(given)).backward()
        gradients.append([each.grad for each in model.parameters()])
    torch.testing.assert_close(*gradients)


def test_an_eval_forward_follows_buffers_that_others_write():
    pca, other = sr.StreamingPCA(120), sr.StreamingPCA(120, every=None)
    pca.update(X[:2000]), pca.update(X[2000]), other.update(X[:2001] + 9)
    expected = other.eval()(X[:9])
    compiled = torch.compile(pca.eval(), backend="aot_eager", fullgraph=True)
    torch.testing.assert_close(compiled(X[:9])[:, :4], pca.transform(X[:9]))
    for mine, theirs in zip(pca.buffers(), other.buffers(), strict=True):
        mine.copy_(theirs)
    for forward in (pca, compiled):
        torch.testing.assert_close(forward(X[:9]), expected)
