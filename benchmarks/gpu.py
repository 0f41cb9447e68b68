"""Test and time every part on a device: python -m benchmarks.gpu [DEVICE]

It needs no data and no download. The exit status says whether the tests passed.
"""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import torch
from torch import nn

import torch_specrank as sr
from benchmarks import planted
from benchmarks.timing import race, row, table
from torch_specrank.operators.precision import has_float64


def tests_pass(device):
    def passes(*arguments):
        command = [sys.executable, "-m", "pytest", "-q", "--tb=short", *arguments]
        environment = os.environ | {"SPECRANK_DEVICE": device}
        return not subprocess.run(
            command, cwd=Path(__file__).parents[1], env=environment
        ).returncode

    # The marked tests take their references in float64 on the device.
    runs = [("tests/second_device/checks.py",), ("tests", "-m", "on_device")]
    results = [passes(*each) for each in runs[: 1 + has_float64(torch.device(device))]]
    return all(results)


def work(device):
    """``{name: (ours, a peer or None)}``, on the same numbers whatever the device."""
    torch.manual_seed(0)
    data = planted.spiked(1000, 10_000, 11).float().to(device)
    square = planted.spiked(4096, 4096, 25).float().to(device)
    covariance, batch = square.T @ square, data[:, :256].reshape(-1, 250, 256)
    frames = (torch.rand(3, 240, 320) / 2 + 0.01 * torch.rand(64, 3, 240, 320)).to(device)
    labels = torch.arange(40).repeat(5)
    faces = (torch.rand(40, 1, 112, 92)[labels] + 0.05 * torch.randn(200, 1, 112, 92)).to(device)
    model = nn.Sequential(nn.Linear(1000, 512), nn.GELU(), nn.Linear(512, 256)).to(device)

    def by_gram(X):
        return torch.linalg.eigvalsh(X.mT @ X)

    def stream(**options):
        pca = sr.StreamingPCA(1000, device=device, **options)
        return [pca(rows) for rows in data.split(500)]

    def video():
        subtractor = sr.BackgroundSubtractor()
        return [subtractor(chunk) for chunk in frames.split(8)]

    def forward():
        return [model(rows) for rows in data.split(500)]

    def monitored():
        with sr.RankMonitor(model) as monitor:
            forward()
        return monitor.ranks()

    rank = sr.estimate_rank
    return {
        "Rank of 10,000 x 1,000; eigvalsh": (partial(rank, data), partial(by_gram, data)),
        "Rank of 40 of 250 x 256; eigvalsh": (partial(rank, batch), partial(by_gram, batch)),
        "Rank of a PSD 4,096; eigvalsh": (
            partial(rank, covariance),
            partial(torch.linalg.eigvalsh, covariance),
        ),
        "Its density by KPM": (partial(sr.spectral_density, covariance, method="kpm"), None),
        "SVD at rank 11; svd_lowrank": (
            partial(sr.randomized_svd, data, 11),
            partial(torch.svd_lowrank, data, 21, 4),
        ),
        "20 batches into the sketch": (partial(stream, covariance="sketch"), None),
        "20 into the full covariance": (partial(stream, covariance="full", every=20), None),
        "64 frames of 320 x 240": (video, None),
        "200 faces": (lambda: sr.Eigenfaces().fit(faces, labels).predict(faces), None),
        "20 monitored calls; without": (monitored, forward),
        "compress": (partial(sr.compress, model, data[:1000], size=0.5, progress=False), None),
    }


def seconds(call):
    call()  # loads kernels
    return race({0: call}, 3)[0][0]


def peer_seconds(peer):
    try:
        return seconds(peer) if peer else ""
    except NotImplementedError:  # MPS lacks most factorisations
        return "no kernel"


def timings(device):
    table(f"Seconds, torch {torch.__version__}", "Work; peer", "CPU", device, "Peer there")
    on_cpu = {name: seconds(ours) for name, (ours, _) in work("cpu").items()}
    for name, (ours, peer) in work(device).items():
        row(name, on_cpu[name], seconds(ours), peer_seconds(peer))


if __name__ == "__main__":
    (device,) = sys.argv[1:] or ["cuda"]
    if device.startswith("cuda") and not torch.cuda.is_available():
        sys.exit("torch finds no CUDA device; to try this on the CPU, pass cpu.")
    passed = tests_pass(device)
    timings(device)
    sys.exit(0 if passed else "Some tests failed; see above.")
