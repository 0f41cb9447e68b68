"""python -m training [--anew]: overwrites the package's weights.

It goes on from those weights, or with ``--anew`` from random ones, which takes one more stage.

Rounds of running the model and of learning from those runs take turns (DAgger: Ross, Gordon and
Bagnell, 2011), since what the network meets depends on what it found before.
"""

import sys
import time
from typing import NamedTuple

import cv2
import numpy as np
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader

from benchmarks import video
from torch_specrank.video import cues, network
from torch_specrank.video.filters import spots
from torch_specrank.video.noise import brightness, misfit
from training.footage import Recording
from training.pasting import painted, varied
from training.snapshots import Snapshot, snapshots
from training.troubles import SIDE

BATCH, DECAY = 16, 0.02
ROUND, CLIPS_A_ROUND, MOST_SNAPSHOTS = 1500, 224, 16_000
PAINTED = 0.45  # clips of made-up scenes, for each real one
#: The cues' rough means and deviations.
STANDARD = {
    "frame": ([0, 0, 0.8, 0.5, 0.2, 1, 3, 2], [1.3, 0.3, 1.4, 1, 0.5, 1.3, 2, 2]),
    "scene": ([2.5, 2, 2, 0.4, 4.5, 0.7], [2, 2, 2, 0.5, 1.7, 0.8]),
}


class Stage(NamedTuple):
    steps: int
    rate: float
    eagerness: float  # the weight of missed objects; it finds tiny ones, and fattens the others
    boxed: int = 0  # examples of a batch that are plain boxes in made-up scenes


STAGES = [
    Stage(27_000, 3e-3, 0.08),
    Stage(12_000, 1.4e-3, 0.03, boxed=1),
    # Real footage has many hard shadows on plain ground and few grey things, which they resemble.
    Stage(3000, 6e-4, 0.04, boxed=3),
]


def batch(stored, cutouts, boxed, rng):
    """``stored`` holds pairs: whether the scene is made up, and a snapshot of it."""
    made_up = [shot for is_painted, shot in stored if is_painted] if boxed else []
    shots = []
    for at, (a, b) in enumerate(rng.integers(len(stored), size=(BATCH, 2))):
        shot = made_up[a % len(made_up)] if at < boxed else stored[a][1]
        shots.append(varied(shot, cutouts, stored[b][1].frame, at < boxed, rng))
    return [torch.from_numpy(np.stack(each)) for each in zip(*shots, strict=True)]


def examples(planes):
    """A batch's cues of the frames and of their scenes, and its three planes of truth."""
    shot = Snapshot(*(p.movedim(-1, 1).contiguous() if p.ndim == 4 else p for p in planes))
    pictures = torch.stack([shot.frame, shot.background])
    sampled = pictures.flatten(2)[..., spots(3 * SIDE * SIDE, 320, pictures.device)]
    variance = (
        shot.noise[:, :2].transpose(0, 1) + misfit((sampled[0] - sampled[1]).square())[..., None]
    )
    previous = brightness(shot.previous - shot.background)
    of_frame = cues.cues_of_pictures(pictures, brightness(pictures), previous, variance)
    of_scene = cues.scene_cues(shot.background, shot.noise, shot.support, shot.doubt)
    return of_frame, of_scene, torch.stack(shot[-3:])


class Batches:
    def __init__(self, stored, cutouts, boxed, steps):
        self.sources, self.steps = (stored, cutouts, boxed), steps

    def __len__(self):
        return len(self.steps)

    def __getitem__(self, at):
        return batch(*self.sources, np.random.default_rng([1, self.steps[at]]))


def loss(logits, truth, eagerness):
    """Cross-entropy, and each example's own 1 - F, so that small objects count too.

    F has no gradient where an object is missed altogether, so their mean log-probability joins it.
    """
    (objects, scored, ghosts), found = truth, logits[:, 0].sigmoid()
    entropy = F.binary_cross_entropy_with_logits(logits[:, 0], objects, scored)
    wrong = (scored * (found + objects - 2 * found * objects)).sum((1, 2))
    missed = (wrong / (scored * (found + objects)).sum((1, 2)).add(15)).mean()
    present = scored * objects
    surprise = (present * F.softplus(-logits[:, 0])).sum((1, 2)) / present.sum((1, 2)).add(5)
    ghostly = F.binary_cross_entropy_with_logits(logits[:, 1], ghosts * (1 - objects), scored)
    return 3 * entropy + missed + eagerness * surprise.mean() + 2 * ghostly


def first_parameters(generator):
    """Kernels are kept as matrices, which is what Muon takes."""
    parameters = {}
    for name, (outputs, inputs, side) in network.LAYERS.items():
        kernel = torch.randn(outputs, inputs * side**2, generator=generator)
        parameters[name] = kernel * kernel.shape[1] ** -0.5 * (0.05 if name == "half" else 0.6)
        parameters[f"{name}.bias"] = torch.zeros(outputs)
    parameters["half.bias"][:6], parameters["half.bias"][6:] = -3, 0.5
    return parameters


def as_weights(parameters):
    weights = dict(parameters)
    for name, (outputs, inputs, side) in network.LAYERS.items():
        weights[name] = parameters[name].view(outputs, inputs, side, side)
    for name, (centres, spreads) in STANDARD.items():  # folded in, so that it costs users nothing
        weights[name] = weights[name] / torch.tensor(spreads)[:, None, None]
        shift = weights[name].sum((2, 3)) @ torch.tensor(centres)
        weights[f"{name}.bias"] = weights[f"{name}.bias"] - shift
    return weights


def shipped_parameters():
    """The inverse of ``as_weights``, for the package's own."""
    weights = torch.load(network.WEIGHTS_FILE, weights_only=True)
    for name, (centres, spreads) in STANDARD.items():
        weights[f"{name}.bias"] += weights[name].sum((2, 3)) @ torch.tensor(centres)
        weights[name] *= torch.tensor(spreads)[:, None, None]
    return {name: value.flatten(1) if value.ndim > 1 else value for name, value in weights.items()}


def publish(parameters):
    weights = {name: value.detach().clone() for name, value in as_weights(parameters).items()}
    torch.save(weights, network.WEIGHTS_FILE)
    network.trained.cache_clear()


class Runs:
    def __init__(self, recordings, cutouts, seeds):
        self.recordings, self.cutouts, self.seeds = recordings, cutouts, seeds

    def __len__(self):
        return len(self.seeds)

    def __getitem__(self, at):
        rng, real = np.random.default_rng([2, self.seeds[at]]), self.recordings
        turn = at % round(len(real) * (1 + PAINTED))
        recording = real[turn] if turn < len(real) else painted(self.cutouts, rng)
        with torch.inference_mode():
            return [(recording.is_painted, shot) for shot in snapshots(recording, rng)]


def train(stage, parameters, recordings, seed):
    (steps, rate, eagerness, boxed), rng = stage, np.random.default_rng(seed)
    cutouts = [cutout for recording in recordings for cutout in recording.cutouts(rng)]
    matrices = [value for value in parameters.values() if value.requires_grad_().ndim == 2]
    optimizers = [
        torch.optim.Muon(matrices, rate, DECAY, adjust_lr_fn="match_rms_adamw"),
        torch.optim.Adam([value for value in parameters.values() if value.ndim == 1], rate),
    ]
    stored, began = [], time.monotonic()
    for first in range(0, steps, ROUND):
        publish(parameters)
        numbers = range(seed * 10**6 + first, seed * 10**6 + min(first + ROUND, steps))
        runs = Runs(recordings, cutouts, numbers[:CLIPS_A_ROUND])
        for shots in DataLoader(runs, None, num_workers=2, collate_fn=list):
            stored += shots
        stored, losses = stored[-MOST_SNAPSHOTS:], []
        loader = DataLoader(Batches(stored, cutouts, boxed, numbers), None, num_workers=1)
        for step, (of_frame, of_scene, truth) in enumerate(map(examples, loader), first):
            weights = as_weights(parameters)
            logits = network.logits(weights, of_frame, network.encoded_scene(weights, of_scene))
            (value := loss(logits, truth, eagerness)).backward()
            torch.nn.utils.clip_grad_norm_(parameters.values(), 2.0, error_if_nonfinite=True)
            for optimizer in optimizers:
                optimizer.param_groups[0]["lr"] = rate * min((step + 1) / 100, 1 - step / steps)
                optimizer.step()
                optimizer.zero_grad()
            losses.append(value.item())
        print(
            f"{step + 1} steps, loss {np.mean(losses):.3f}, {time.monotonic() - began:.0f} s",
            flush=True,
        )
    publish(parameters)


def main(is_anew):
    torch.set_num_threads(1)
    cv2.setNumThreads(0)
    parameters = (
        first_parameters(torch.Generator().manual_seed(0)) if is_anew else shipped_parameters()
    )
    recordings, ends = [Recording.of(name) for name in video.VIDEOS], []
    for seed, stage in list(enumerate(STAGES))[0 if is_anew else 1 :]:
        train(stage, parameters, recordings, seed)
        ends.append({name: value.detach().clone() for name, value in parameters.items()})
    # One takes a plain grey box for a shadow, and the other a sharp shadow for a box.
    publish({name: (ends[-2][name] + ends[-1][name]) / 2 for name in parameters})


if __name__ == "__main__":
    main("--anew" in sys.argv)
