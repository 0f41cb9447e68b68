"""Counting sources in a measured office, beside MDL: python office_sources.py FILE [SECONDS]

FILE is office_array.npz, with the impulse responses from nine places to 32 microphones.
At each frequency a source adds one to the rank, but only if a frame outlasts the room's echo.
In shorter frames the echo of one source looks like several.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import torch

import torch_specrank as sr

RATE, NOISE = 16_000, 0.1  # the microphones' noise is 20 dB down
LENGTH = RATE * (int(sys.argv[2]) if sys.argv[2:] else 60)
FRAMES, SOURCES = (256, 2048, 16_384), (1, 2, 3, 5, 8)


def recordings(responses):
    """``(microphones, time)``, as one source after another joins in with white noise."""
    spectra = 0
    for sources, response in enumerate(responses, 1):
        spectra += torch.fft.rfft(torch.randn(LENGTH)) * torch.fft.rfft(response.T, LENGTH)
        if sources in SOURCES:
            heard = torch.fft.irfft(spectra)
            yield heard + NOISE * heard.std() * torch.randn_like(heard)


def snapshots(heard, frame):
    """``(frequencies, frames, microphones)``, at 32 frequencies from 1 to 4 kHz."""
    phases = 2 * torch.pi * torch.arange(frame)[:, None] * torch.linspace(1000, 4000, 32) / RATE
    waves = torch.hann_window(frame)[:, None] * torch.cat([phases.cos(), phases.sin()], 1)
    sums = torch.stack([each.unfold(0, frame, frame // 2) @ waves for each in heard])
    return torch.complex(*sums.permute(2, 1, 0).chunk(2))


def mdl(X):
    """Wax and Kailath's minimum description length."""
    values = torch.linalg.eigvalsh(X.mH @ X).double().clamp_min(1e-30)
    count, size = X.shape[-2:]
    noise = torch.arange(1, size + 1)
    misfit = count * (noise * (values.cumsum(-1) / noise).log() - values.log().cumsum(-1))
    sources = size - noise
    return sources[(misfit + sources * (2 * size - sources) * np.log(count) / 2).argmin(-1)]


torch.manual_seed(0)
responses = torch.from_numpy(np.load(sys.argv[1])["responses"])
counts = {frame: [] for frame in FRAMES}
for heard in recordings(responses):
    for frame in FRAMES:
        X = snapshots(heard, frame)  # one batch, with a matrix for each frequency
        counts[frame].append([int(sr.estimate_rank(X).rank.median()), int(mdl(X).median())])

figure, axes = plt.subplots(1, 3, figsize=(11, 3.6), sharey=True, layout="constrained")
print(f"Sources: {list(SOURCES)}; each count is the median over the frequencies")
for (frame, found), ax in zip(counts.items(), axes, strict=True):
    ours, peer = map(list, zip(*found, strict=True))
    title = f"Frames of {1000 * frame // RATE} ms"
    print(f"{title}: ours {ours}, MDL {peer}")
    ax.plot(SOURCES, SOURCES, ":", color="grey", label="truth")
    ax.plot(SOURCES, ours, "o-", label="estimate_rank")
    ax.plot(SOURCES, peer, "s-", label="MDL")
    ax.set(title=title, xlabel="sources")
axes[0].set(ylabel="count")
axes[-1].legend()
figure.savefig("office_sources.png")
