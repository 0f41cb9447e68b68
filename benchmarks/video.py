"""Foreground masks against OpenCV's: python -m benchmarks.video [SECTION ...]"""

import statistics
import sys
from functools import partial

import torch
import torch.nn.functional as F

import torch_specrank as sr
from benchmarks import datasets
from benchmarks.timing import peak_memory, race, row, run_sections, table
from torch_specrank.io.frames import FrameSource
from torch_specrank.io.images import read_image
from torch_specrank.vision.scoring import Score

VIDEOS = ["highway", "office", "traffic", "canoe", "illumination", "lobby", "cavignal", "caviar2"]


def load(name):
    """Frames ``(T, H, W, 3)`` in NumPy, and the truth by frame index."""
    folder = datasets.folder() / "video" / name
    frames = [frame.permute(1, 2, 0) for frame in FrameSource(next(folder.glob("input*")))]
    truth = {
        int(path.stem[2:]) - 1: read_image(path, grey=True)[0]
        for path in (folder / "groundtruth").glob("*.png")
    }
    return torch.stack(frames).numpy(), truth


def f_score(masks, truth):
    score = Score()
    for index, expected in truth.items():
        score.add(torch.as_tensor(masks[index]), expected)
    return score.f


def ours(frames, chunk=8, **options):
    model = sr.BackgroundSubtractor(**options)
    if chunk == 1:
        return [model(frame) for frame in frames]
    return [mask for at in range(0, len(frames), chunk) for mask in model(frames[at : at + chunk])]


def opencv(name, frames):
    import cv2

    model = {
        "MOG2": cv2.createBackgroundSubtractorMOG2,
        "KNN": cv2.createBackgroundSubtractorKNN,
        "GSOC": cv2.bgsegm.createBackgroundSubtractorGSOC,
    }[name]()
    return [cv2.medianBlur(model.apply(frame), 5) for frame in frames]


def opencv_score(name, frames, truth):
    """The better of shadows as foreground and shadows as background."""
    masks = opencv(name, frames[..., ::-1].copy())
    return max(f_score([mask > level for mask in masks], truth) for level in (0, 200))


def quality():
    peers, ranks, scores = ["MOG2", "KNN", "GSOC"], [0, 1, 4, 16], []
    table("F", "Video", "Ours", *peers, *(f"Rank {rank}" for rank in ranks))
    for name in VIDEOS:
        frames, truth = load(name)
        own = [f_score(ours(frames, rank=rank), truth) for rank in [None, *ranks]]
        scores.append([own[0], *(opencv_score(peer, frames, truth) for peer in peers), *own[1:]])
        row(name, *(f"{score:.3f}" for score in scores[-1]))
    row("Mean", *(f"{statistics.mean(column):.3f}" for column in zip(*scores, strict=True)))


def speed():
    table("Frames a second", "Video", "MOG2 and median", "Ours, 8 a call", "Ours, 1 a call")
    for name in ("highway", "traffic", "canoe"):
        frames = load(name)[0][:1000]
        contenders = [partial(opencv, "MOG2"), partial(ours, chunk=8), partial(ours, chunk=1)]
        times = race({run: partial(run, frames) for run in contenders}, 3)
        peer, *own = (len(frames) / seconds for seconds, _ in times.values())
        row(name, round(peer), *(f"{rate:.0f} ({rate / peer:.2f}x)" for rate in own))


def full_hd():
    table("Frames a second at 1080p", "MOG2 and median", "Ours, 8 a call", "Ours, 1 a call")
    contenders = [partial(opencv, "MOG2"), partial(ours, chunk=8), partial(ours, chunk=1)]
    small = torch.from_numpy(load("highway")[0][500:660]).permute(0, 3, 1, 2)
    large = F.interpolate(small, (1080, 1920), mode="bilinear").permute(0, 2, 3, 1).numpy()
    ours(large[:16])  # the first pass also pays for fresh memory
    times = race({run: partial(run, large) for run in contenders}, 1)
    row(*(round(len(large) / seconds) for seconds, _ in times.values()))


def memory():
    frames, model = load("highway")[0][:1000], sr.BackgroundSubtractor()
    table("Memory", "Frames", "Peak MB added")
    before = peak_memory(reset=True)
    for seen in range(8, 20_001, 8):
        model(frames[(seen - 8) % 1000 :][:8])
        if seen in (1000, 10_000, 20_000):
            row(seen, round(peak_memory() - before))


if __name__ == "__main__":
    run_sections([memory, quality, speed, full_hd], sys.argv[1:])
