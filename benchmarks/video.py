"""Foreground masks against OpenCV's: python -m benchmarks.video [SECTION ...]"""

import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from itertools import islice, product
from pathlib import Path
from unittest.mock import patch

import av
import numpy as np
import torch
import torch.nn.functional as F

import torch_specrank as sr
from benchmarks import datasets
from benchmarks.timing import peak_memory, race, row, run_sections, table
from torch_specrank import kernels
from torch_specrank.io.pictures.images import read_image
from torch_specrank.io.video.frames import FrameSource
from torch_specrank.video.scoring import Score

VIDEOS = [
    *("highway", "office", "traffic", "illumination", "lobby", "cavignal", "fall", "humanbody"),
    *("highway_low", "foliage", "thermal_4", "thermal_5", "rain", "canoe", "caviar2"),
    *("bus_station", "board", "thermal_1", "freeway"),
]
#: The network has learnt from none of them.
SHORT = ["zebrafish", "birds", "bottle", "sidewalk", "boats", "fog"]
#: Each with its seed and its frames.
UNDER_LAMPS = {
    "caviar2": (0, 1, 750),
    "humanbody": (1, 1, 750),
    "highway_low": (2, 1, 750),
    "bus_station": (3, 1, 750),
    "board": (8, 1, 500),
    "canoe": (9, 701, 1200),
    "fall": (10, 1101, 1600),
    "sidewalk": (11, 1, 500),
}
COLD_STARTS = {
    "highway": (800, 1199),
    "office": (600, 999),
    "traffic": (960, 1359),
    "canoe": (900, 1189),
}


def _night(frames):
    noise = 10 * np.random.default_rng(0).standard_normal(frames.shape, np.float32)
    return (noise + frames / np.float32(5) + 12).round().clip(0, 255).astype(np.uint8)


def _thermal(frames):
    drift = np.linspace(7700, 8700, len(frames), dtype=np.float32)[:, None, None, None]
    return (2 * frames.mean(-1, np.float32, keepdims=True) + drift).astype(np.uint16)


CAMERAS = {
    "As it is": lambda frames: frames,
    "10 bits in uint16": lambda frames: frames.astype(np.uint16) * 4,
    "Floats from 0.50 to 0.51": lambda frames: frames / np.float32(25_500) + np.float32(0.5),
    "Grey counts over a pedestal that drifts from 7,700 to 8,700": _thermal,
    "A fifth of the light, and noise of 10 levels": _night,
}


def under_lamps(frames, seed):
    """Three lamps, each with its own pool and shadows. Two are switched, and one is dimmed."""
    import cv2

    rng, (count, height, width, _) = np.random.default_rng(seed), frames.shape

    def field(cells):
        coarse = rng.random((cells, cells), "f4")
        return cv2.resize(coarse, (width, height), interpolation=cv2.INTER_CUBIC)

    def pool():
        spread, is_lit = field(3).clip(0.1, 1), field(7) > 0.45
        return spread * (0.45 + 0.55 * cv2.GaussianBlur(is_lit.astype("f4"), (0, 0), 1.5))

    pools = np.stack([pool() for _ in range(3)])
    is_on = np.cumsum(rng.random((count, 3)) < 1 / 45, 0) % 2.0
    is_on[:, 2] = 0.5 + 0.5 * np.sin(np.arange(count) / 17)
    light = 0.3 + 0.5 * np.tensordot(is_on.astype("f4"), pools, 1)
    noise = 1.5 * rng.standard_normal(frames.shape, "f4")
    return (frames * light[..., None] + noise).clip(0, 255).astype(np.uint8)


def load(name, first=1, last=None):
    """Frames ``(T, H, W, 3)`` in NumPy, and the truth by their index. Numbers count from 1."""
    places = (datasets.folder() / kind / name for kind in ("video", "short", "moving"))
    folder = next(place for place in places if place.is_dir())
    source = FrameSource(next(folder.glob("input*")))
    frames = np.stack([frame.pixels for frame in islice(source.timed(), first - 1, last)])
    truth = {int(path.stem[2:]) - first: path for path in (folder / "groundtruth").glob("*.png")}
    scored = (index for index in truth if 0 <= index < len(frames))
    return frames, {index: read_image(truth[index], grey=True)[0] for index in scored}


def load_under_lamps(name):
    seed, *span = UNDER_LAMPS[name]
    frames, truth = load(name, *span)
    return under_lamps(frames, seed), truth


def f_score(masks, truth):
    score = Score()
    for index, expected in truth.items():
        score.add(torch.as_tensor(masks[index]), expected)
    return score.f


def ours(frames, chunk=8, fit=False, **options):
    model = sr.BackgroundSubtractor(**options)
    if fit:
        model.fit(frames)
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


def _score_table(title, scorers, clips):
    table(title, "Video", *scorers)
    scores = []
    for name, (frames, truth) in clips:
        scores.append([scorer(frames, truth) for scorer in scorers.values()])
        row(name, *(f"{score:.3f}" for score in scores[-1]))
    row("Mean", *(f"{statistics.mean(column):.3f}" for column in zip(*scores, strict=True)))


def our_score(frames, truth, **options):
    return f_score(ours(frames, **options), truth)


OURS = {
    "Ours": our_score,
    "After `fit`": partial(our_score, fit=True),
    "Rank 0": partial(our_score, rank=0),
}
PEERS = {name: partial(opencv_score, name) for name in ("MOG2", "KNN", "GSOC")}


def _videos(names=VIDEOS):
    return ((name, load(name)) for name in names)


def quality():
    _score_table("F", OURS, _videos())


def short():
    scorers = OURS | {"`resolution=1`": partial(our_score, resolution=1), "MOG2": PEERS["MOG2"]}
    _score_table("F on short clips", scorers, _videos(SHORT))


def lamps():
    def usual_rank(frames, _):
        model = sr.BackgroundSubtractor()
        return statistics.median([model.rank for _ in model.segments(frames)])

    scorers = OURS | {
        "Rank 3": partial(our_score, rank=3),
        "MOG2": PEERS["MOG2"],
        "Median rank": usual_rank,
    }
    for part in (list(UNDER_LAMPS)[:4], list(UNDER_LAMPS)[4:]):
        _score_table(
            "F under three lamps", scorers, ((name, load_under_lamps(name)) for name in part)
        )


def peers():
    _score_table("F of OpenCV", PEERS, _videos())


def cold_starts():
    clips = ((f"{name} {a}-{b}", load(name, a, b)) for name, (a, b) in COLD_STARTS.items())
    _score_table("F from a cold start", OURS | PEERS, clips)


def cameras():
    frames, truth = load("highway", 401, 900)
    clips = ((name, (camera(frames), truth)) for name, camera in CAMERAS.items())
    _score_table("F on highway 401-900, as other cameras would show it", OURS, clips)


def filmed(frames, truth, first, last, shift=0.0, zoom=1.0):
    """As by a camera that shifts by a share of the width, and zooms, from ``first`` to ``last``."""
    progress = ((torch.arange(len(frames)) - first + 1) / (last - first + 1)).clamp(0, 1)

    def seen(pictures, done, mode):
        scale = 0.75 / zoom**done
        matrix = torch.tensor([[[scale, 0, 1.5 * shift * (done - 0.5)], [0, scale, 0]]])
        grid = F.affine_grid(matrix, (1, *pictures.shape), align_corners=False)
        return F.grid_sample(pictures[None].float(), grid, mode, "border", False)[0].round().byte()

    pairs = zip(torch.from_numpy(frames).permute(0, 3, 1, 2), progress, strict=True)
    moved = torch.stack([seen(frame, done, "bilinear") for frame, done in pairs])
    masks = {at: seen(mask[None], progress[at], "nearest")[0] for at, mask in truth.items()}
    return moved.permute(0, 2, 3, 1).numpy(), masks


MOVES = {
    "A knock of 1.5% of the width": {"last": 150, "shift": 0.015},
    "A knock of 5%": {"last": 150, "shift": 0.05},
    "A knock of 30%": {"last": 150, "shift": 0.3},
    "A pan of 30% in 10 frames": {"last": 160, "shift": 0.3},
    "A pan of 30% in 100 frames": {"last": 250, "shift": 0.3},
    "A zoom of 1.5 in 50 frames": {"last": 200, "zoom": 1.5},
}


def moving():
    frames, truth = load("zoom")
    masks, peer = np.stack(ours(frames)), np.stack(opencv("MOG2", frames)) > 200
    table("The share of pixels flagged on zoom", "Frames", "Ours", "After `fit`", "MOG2")
    found = (masks, np.stack(ours(frames, fit=True)), peer)
    for name, chosen in (("All", slice(None)), ("Scored", sorted(truth))):
        row(name, *(f"{each[chosen].mean():.1%}" for each in found))
    columns = ("Noticed in frames", "Falsely flagged until 50 after", "F from then on", "At rest")
    table("Moves from frame 150, made by cropping", "Video", "Move", *columns)
    for name, span in (("highway", (701, 1150)), ("humanbody", (1, 450))):
        recording = load(name, *span)
        for move, how in MOVES.items():
            (frames, truth), model = filmed(*recording, 150, **how), sr.BackgroundSubtractor()
            masks, noticed = model(frames), np.flatnonzero(model.camera_moved)
            later = {at: mask for at, mask in truth.items() if at > how["last"] + 50}
            during = [at for at in truth if at >= 150 and at not in later]
            false = np.mean([(masks[at] & (truth[at] <= 60).numpy()).mean() for at in during])
            at_rest = our_score(filmed(*recording, -2, **how | {"last": -1})[0], later)
            when = f"{noticed[0]} to {noticed[-1]}" if len(noticed) else "never"
            row(name, move, when, f"{false:.1%}", f"{f_score(masks, later):.3f}", f"{at_rest:.3f}")


def _seconds_in_turns(models, frames):
    """Each takes 40 frames at a time, so that all meet the same load on the machine."""
    seconds = dict.fromkeys(models, 0.0)
    for part in np.split(frames, range(40, len(frames), 40)):
        for name, model in models.items():
            began = time.perf_counter()
            model(part)
            seconds[name] += time.perf_counter() - began
    return seconds


def _contenders():
    import cv2

    peer, (single, chunked, plain) = (
        cv2.createBackgroundSubtractorMOG2(),
        (sr.BackgroundSubtractor() for _ in range(3)),
    )

    def in_torch(frames):
        with patch.object(kernels, "_library", None):
            return [plain(frame) for frame in frames]

    return {
        "MOG2 and median": lambda frames: [cv2.medianBlur(peer.apply(f), 5) for f in frames],
        "Ours, 1 a call": lambda frames: [single(frame) for frame in frames],
        "8 a call": lambda frames: [
            chunked(part) for part in np.split(frames, range(8, len(frames), 8))
        ],
        "1 a call, without C": in_torch,
    }


def speed():
    import cv2

    table(f"Frames a second; {kernels.IN_USE}", "Video", "Threads", *_contenders())
    clips = {name: load(name, 1, 1000)[0] for name in ("highway", "canoe", "traffic")}
    clips["highway under lamps"] = under_lamps(clips["highway"], 4)
    for (name, frames), threads in product(clips.items(), (1, 2)):
        torch.set_num_threads(threads)
        cv2.setNumThreads(threads)
        peer, *own = (
            len(frames) / each for each in _seconds_in_turns(_contenders(), frames).values()
        )
        row(name, threads, round(peer), *(f"{rate:.0f} ({rate / peer:.2f}x)" for rate in own))


def full_hd():
    table("Frames a second at 1080p", "MOG2 and median", "Ours, 8 a call", "Ours, 1 a call")
    contenders = [partial(opencv, "MOG2"), partial(ours, chunk=8), partial(ours, chunk=1)]
    small = torch.from_numpy(load("highway")[0][500:660]).permute(0, 3, 1, 2)
    large = F.interpolate(small, (1080, 1920), mode="bilinear").permute(0, 2, 3, 1).numpy()
    ours(large[:16])  # the first pass also pays for fresh memory
    times = race({run: partial(run, large) for run in contenders}, 1)
    row(*(round(len(large) / seconds) for seconds, _ in times.values()))


def _command(source, *flags):
    with tempfile.TemporaryDirectory() as out:
        program = Path(sys.executable).with_name("specrank")
        subprocess.run(
            [program, "video", source, "--out", out, *flags], check=True, capture_output=True
        )


def command():
    table("The command on traffic, with start-up", "Run", "Seconds", "Times the library's")
    source, frames = datasets.folder() / "video/traffic/input.mp4", load("traffic")[0]
    contenders = {
        "The library, 8 frames a call, already decoded": partial(ours, frames),
        "All outputs": partial(_command, source),
        "`--one-pass`": partial(_command, source, "--one-pass"),
        "`--write boxes`": partial(_command, source, "--write", "boxes"),
    }
    times = {name: seconds for name, (seconds, _) in race(contenders, 3).items()}
    for name, seconds in times.items():
        row(name, f"{seconds:.1f}", f"{seconds / next(iter(times.values())):.2f}")


def command_full_hd():
    table("The command on 1,000 frames of 1080p, with start-up", "Run", "Frames a second")
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder) / "input.mp4"
        with av.open(str(source), "w") as container:
            stream = container.add_stream("libx264", 25, options={"preset": "veryfast"})
            stream.width, stream.height = 1920, 1080
            for pixels in load("highway", 501, 1500)[0]:
                container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels)))
            container.mux(stream.encode())
        for flags in (["--write", "boxes"], ["--write", "boxes", "--one-pass"]):
            seconds, _ = race({"": partial(_command, source, *flags)}, 1)[""]
            row(f"`{' '.join(flags)}`", round(1000 / seconds))


def memory():
    frames, model = load("highway")[0][:1000], sr.BackgroundSubtractor()
    table("Memory", "Frames", "Peak MB added")
    before = peak_memory(reset=True)
    for seen in range(8, 20_001, 8):
        model(frames[(seen - 8) % 1000 :][:8])
        if seen in (1000, 10_000, 20_000):
            row(seen, round(peak_memory() - before))


if __name__ == "__main__":
    masks = [quality, peers, short, lamps, cold_starts, cameras, moving]
    run_sections([memory, *masks, speed, full_hd, command, command_full_hd])
