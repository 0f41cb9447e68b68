"""Counting eight sources at a line of 1,000 sensors, beside the MDL and AIC criteria."""

import matplotlib.pyplot as plt
import torch

import torch_specrank as sr


def information_criteria(eigenvalues, snapshots):
    """Wax and Kailath's estimates. With fewer snapshots than sensors, the zeros defeat them."""
    values = eigenvalues.clamp_min(1e-30)  # ascending, so sums run over the presumed noise
    noise = torch.arange(1, len(values) + 1)
    misfit = snapshots * (noise * (values.cumsum(0) / noise).log() - values.log().cumsum(0))
    sources = len(values) - noise
    freedom = sources * (2 * len(values) - sources)
    penalties = {"MDL": freedom * torch.tensor(snapshots).log() / 2, "AIC": freedom}
    return {name: int(sources[(misfit + penalty).argmin()]) for name, penalty in penalties.items()}


torch.manual_seed(0)
angles = torch.linspace(-70, 70, 8, dtype=torch.float64).deg2rad()
steering = torch.exp(1j * torch.pi * angles.sin()[:, None] * torch.arange(1000))
figure, axes = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
for snapshots, ax in zip((1000, 750), axes, strict=True):
    signals, noise = (torch.randn(snapshots, n, dtype=torch.complex128) for n in (8, 1000))
    X = 0.1**0.5 * signals @ steering + noise  # -10 dB at each sensor
    covariance = X.mH @ X / snapshots
    estimate = sr.estimate_rank(covariance, n_samples=snapshots)
    kpm = sr.estimate_rank(covariance, n_samples=snapshots, method="kpm")
    peers = information_criteria(torch.linalg.eigvalsh(covariance), snapshots)
    print(f"{snapshots} snapshots: auto {int(estimate)}, KPM {kpm.count:.1f}, {peers}")
    estimate.plot(ax)
figure.savefig("eight_sources.png")
