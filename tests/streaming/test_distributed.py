"""Two real gloo processes on loopback, against one process."""

import os
import subprocess
import sys
import warnings
from datetime import timedelta
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch import nn

import torch_specrank as sr
from benchmarks import planted
from benchmarks import planted_troubles as troubled
from tests.streaming.test_many_streams import RANKS, streams

SPLITS = [(100, 30), (40, 40), (200, 0), (7, 7), (0, 0), (253, 120)]  # all rows, worker 0's
STREAMS = [(40, "sketch"), (200, "sketch"), (200, "full")]


def rows(features):
    return planted.spiked(features, 600, 5, 3).float() + 3


def batches(features, worker=None):
    whole = rows(features).split([size for size, _ in SPLITS])
    if worker is None:
        return whole
    return [
        batch.tensor_split([cut])[worker] for batch, (_, cut) in zip(whole, SPLITS, strict=True)
    ]


def low_rank_map():
    generator = torch.Generator().manual_seed(0)
    return torch.randn(32, 4, generator=generator) @ torch.randn(4, 32, generator=generator) / 8


def train_low_rank(worker):
    torch.manual_seed(0)
    model = sr.LowRankLinear(32, 32, 1)
    wrapped = nn.parallel.DistributedDataParallel(model)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
    scheduler = sr.RankScheduler(model, optimizer, every=40)
    torch.manual_seed(worker + 1)
    for _ in range(400):
        x = torch.randn(64, 32)
        optimizer.zero_grad()
        (wrapped(x) - x @ low_rank_map() - 0.1 * torch.randn(64, 32)).square().mean().backward()
        optimizer.step()
        if scheduler.step():
            wrapped = nn.parallel.DistributedDataParallel(model)
    return model.to_dense().weight.detach(), model.rank


def in_steps(form, worker=None):
    generator = torch.Generator()
    X = troubled.spoiled(
        troubled.changing("added", 110, 4, 9, generator, 300)[0], "rows", generator
    )
    options = dict.fromkeys(("robust", "autocorrelated", "detect_changes"), True)
    pca = sr.StreamingPCA(110, covariance=form, distributed=worker is not None, **options)
    for step, batch in enumerate(X.split(50)):
        pca(batch if worker is None else batch.tensor_split([20 * (step % 2)])[worker])
        if worker == 1 and step % 3 == 1:
            pca.estimate()
    return pca.rank, pca.last_change, pca.components


def warnings_under_fsdp(is_shared):
    # FSDP2 had this path before torch 2.6, and still has it.
    from torch.distributed._composable.fsdp import fully_shard
    from torch.distributed.device_mesh import init_device_mesh

    model = nn.Sequential(nn.Linear(8, 8), sr.StreamingPCA(8, distributed=is_shared))
    model.append(sr.LowRankLinear(8, 8, 2))
    early = sr.RankScheduler(model, torch.optim.SGD(model.parameters()))
    fully_shard(model, mesh=init_device_mesh("cpu", (2,)))
    for resizing in (
        early.step,
        lambda: sr.RankScheduler(model, torch.optim.SGD(model.parameters())),
        lambda: sr.compress(model, torch.randn(64, 8)),
        lambda: sr.LowRankLinear.from_dense(model[0]),
        lambda: model[2].load_state_dict(sr.LowRankLinear(8, 8, 3).state_dict()),
    ):
        with pytest.raises(ValueError, match="FSDP"):
            resizing()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(3):
            model[1](torch.randn(20, 8))
    return sum("distributed=True" in str(each.message) for each in caught)


def work(worker, folder):
    torch.set_num_threads(1)
    store = dist.FileStore(str(folder / "store"), 2)
    dist.init_process_group("gloo", None, timedelta(seconds=60), 2, worker, store)
    results = {}
    for features, form in STREAMS:
        pca = sr.StreamingPCA(features, half_life=400, covariance=form, distributed=True)
        model = nn.parallel.DistributedDataParallel(nn.Sequential(pca, nn.Linear(pca.max_rank, 1)))
        for batch in batches(features, worker):
            model(batch).sum().backward()
        for bad in (torch.full((3, features), torch.nan), torch.ones(3, features + 1)):
            with pytest.raises(ValueError, match=r"NaN|batch"):
                pca.update(bad if worker else torch.ones(3, features))
        results[features, form] = pca.state_dict()
        options = {"allow_nan": True, "skip_invalid": True, "every": 2, "distributed": True}
        pca = sr.StreamingPCA(features, covariance=form, **options)
        for batch in batches(features, worker):
            pca.update(batch.masked_fill(torch.rand(batch.shape) < 0.2 * worker, torch.nan))
            pca.update(torch.full((3, features), torch.inf if worker else 1.0))
        pca.refresh()
        results[features, form, "holes"] = pca.rank, pca.samples_seen, pca.components
    for form in ("sketch", "full"):
        pca, scores = sr.StreamingPCA(200, covariance=form, steady=True, distributed=True), []
        for step, batch in enumerate(rows(200).split(20)):
            pca(batch[worker::2])
            scores.append(pca.state_dict()["basis"].clone())
            if worker == 1 and step % 4 == 2:
                assert pca.transform(batch, rank=12).shape == (20, 12) and pca.estimate().size
            if worker == 0 and step % 5 == 3:
                pca.refresh() if step % 2 else pca.eval().train()
        results["one reads", form] = scores, pca.rank
        pca = sr.StreamingPCA(200, covariance=form)
        model = nn.parallel.DistributedDataParallel(nn.Sequential(pca, nn.Linear(pca.max_rank, 1)))
        for batch in rows(200).split(2):
            model(batch[: 1 + worker]).sum().backward()
        model(rows(200)[:0]).sum().backward()
        results["copied", form] = pca.samples_seen, pca.mean
        options = {"num_streams": 3, "dtype": torch.complex64, "distributed": True}
        pca = sr.StreamingPCA(130, covariance=form, **options)
        for batch in streams(130, torch.complex64).split(300):
            pca(batch[worker::2])
        results["many", form] = pca.rank.tolist(), pca.components
        results["steps", form] = in_steps(form, worker)
    pca = sr.StreamingPCA(200, half_life=400, every="manual", distributed=True, skip_invalid=True)
    for batch in batches(200, worker):
        pca(batch)
        pca(torch.full((3, 200), torch.nan if worker else 1.0))
    pca.refresh()
    results["manual"] = pca.samples_seen, pca.mean, pca.explained_variance
    results["sharded"] = [warnings_under_fsdp(is_shared) for is_shared in (False, True)]
    for cut in (170, 0):
        operator = sr.gram(
            rows(200).tensor_split([cut])[worker], center=True, group=dist.group.WORLD
        )
        for method in ("auto", "block", "lanczos"):
            results[cut, method] = sr.estimate_rank(operator, method=method).count
        results[cut, "share"] = sr.estimate_rank(operator, variance=0.5, method="block").count
    results["layer"] = train_low_rank(worker)
    torch.save(results, folder / f"{worker}.pt")
    dist.destroy_process_group()


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("workers")
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    options = {
        "cwd": Path(__file__).parents[2],
        "env": os.environ | {"GLOO_SOCKET_IFNAME": loopback},
    }
    command = [sys.executable, "-m", "tests.streaming.test_distributed", folder]
    workers = [subprocess.Popen([*command, str(worker)], **options) for worker in range(2)]
    try:
        assert [worker.wait(120) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    first, second = (torch.load(folder / f"{worker}.pt") for worker in range(2))
    torch.testing.assert_close(first, second, atol=0, rtol=0)
    return first


@pytest.mark.parametrize(("features", "form"), STREAMS)
def test_workers_hold_the_state_of_one_process(results, features, form):
    assert results[features, form, "holes"][:2] == (5, 600)
    alone, shared = (
        sr.StreamingPCA(features, half_life=400, covariance=form, every=1) for _ in range(2)
    )
    for batch in batches(features):
        alone.update(batch)
    shared.load_state_dict(results[features, form])
    assert shared.rank == alone.rank == 5 and shared.samples_seen == 600
    torch.testing.assert_close(shared.mean, alone.mean)
    torch.testing.assert_close(shared.components, alone.components, atol=1e-3, rtol=0)


@pytest.mark.parametrize("form", ["sketch", "full"])
def test_one_worker_reads_alone_and_all_go_on_alike(results, form):
    assert results["one reads", form][1] == 5


@pytest.mark.parametrize("form", ["sketch", "full"])
def test_without_distributed_ddp_copies_the_first_workers_rows(results, form):
    torch.testing.assert_close(results["copied", form], (torch.tensor(300), rows(200)[::2].mean(0)))


@pytest.mark.parametrize("form", ["sketch", "full"])
def test_many_complex_streams(results, form):
    assert results["many", form][0] == RANKS


def test_manual_workers_hold_the_state_of_one_process(results):
    alone = sr.StreamingPCA(200, half_life=400)
    alone.update(rows(200))
    expected = (torch.tensor(600), alone.mean, alone.explained_variance)
    torch.testing.assert_close(results["manual"], expected, atol=1e-4, rtol=1e-4)


def test_under_fsdp_a_stream_that_is_not_distributed_warns_once(results):
    assert results["sharded"] == [1, 0]


@pytest.mark.parametrize("cut", [170, 0])
def test_the_rank_of_rows_spread_over_workers(results, cut):
    operator = sr.gram(rows(200), center=True)
    assert results[cut, "auto"] == results[cut, "block"] == 5
    expected = sr.estimate_rank(operator, method="lanczos").count
    torch.testing.assert_close(results[cut, "lanczos"], expected, atol=1e-2, rtol=0)
    assert results[cut, "share"] == sr.estimate_rank(operator, variance=0.5, method="exact").count


def test_the_scheduler_resizes_every_replica_alike(results):
    weight, rank = results["layer"]
    assert rank == 4 and (weight.T - low_rank_map()).norm() < 0.1 * low_rank_map().norm()


@pytest.mark.parametrize("form", ["sketch", "full"])
def test_workers_agree_on_outliers_and_changes(results, form):
    rank, change, _ = results["steps", form]
    assert rank == in_steps(form)[0] == 7 and abs(change - 300) <= 3


if __name__ == "__main__":
    work(int(sys.argv[2]), Path(sys.argv[1]))


def test_a_sharded_tensor_is_refused():
    sharding = pytest.importorskip("torch.distributed.tensor")
    if not hasattr(sharding, "distribute_tensor"):
        pytest.skip("this torch has no public DTensor")
    torch.distributed.init_process_group(
        "gloo", store=torch.distributed.HashStore(), rank=0, world_size=1
    )
    try:
        X = sharding.distribute_tensor(torch.eye(8), sharding.init_device_mesh("cpu", (1,)))
        with pytest.raises((TypeError, ValueError), match="full_tensor"):
            sr.estimate_rank(X)
    finally:
        torch.distributed.destroy_process_group()
