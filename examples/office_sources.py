"""Counting sources through a measured office, beside MDL: python office_sources.py office_array.npz

At each frequency a source adds one to the rank, but only if a frame outlasts the room's echo.
In shorter frames the echo of one source looks like several.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import torch

import torch_specrank as sr

RATE, SECONDS, NOISE = 16_000, 60, 0.1  # the microphones' noise is 20 dB down
FRAMES, SOURCES = (256, 2048, 16_384), (1, 2, 3, 5, 8)


def recording(responses):
    """``(microphones, time)``, of sources that each play white noise."""
    length = RATE * SECONDS
    sounds = torch.fft.rfft(torch.randn(len(responses), length))
    spectra = sum(
        sound * torch.fft.rfft(response.T, length)
        for sound, response in zip(sounds, responses, strict=True)
    )
    heard = torch.fft.irfft(spectra)
    return heard + NOISE * heard.std() * torch.randn_like(heard)


def snapshots(heard, frame):
    """``(frequencies, frames, microphones)``, at 32 frequencies from 1 to 4 kHz."""
    window = torch.hann_window(frame)
    waves = torch.stft(heard, frame, frame // 2, window=window, center=False, return_complex=True)
    return waves[:, (torch.linspace(1000, 4000, 32) * frame / RATE).long()].permute(1, 2, 0)


def mdl(X):
    """Wax and Kailath's minimum description length."""
    values = torch.linalg.svdvals(X).double().square().flip(-1)
    count, size = X.shape[-2:]
    noise = torch.arange(1, size + 1)
    misfit = count * (noise * (values.cumsum(-1) / noise).log() - values.log().cumsum(-1))
    sources = size - noise
    return sources[(misfit + sources * (2 * size - sources) * np.log(count) / 2).argmin(-1)]


torch.manual_seed(0)
responses = torch.from_numpy(np.load(sys.argv[1])["responses"])
counts = {frame: [] for frame in FRAMES}
for sources in SOURCES:
    heard = recording(responses[:sources])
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
