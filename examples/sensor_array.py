"""Following sources that move, come and go before a line of 32 antennas.

The stream's rank is the number of sources, and ESPRIT reads their directions off its components.
"""

import matplotlib.pyplot as plt
import torch

import torch_specrank as sr

SENSORS, STEPS, SNAPSHOTS, HALF_LIFE = 32, 600, 20, 60
#: Each source's first and last step, and its direction in degrees at those two.
SOURCES = [(0, 600, -50, -15), (0, 250, 45, 60), (120, 480, -5, 30), (330, 600, 65, 45)]
SOURCES += [(400, 540, -65, -55)]


def directions_at(step):
    paths = [
        (step - on) / (off - on) * (b - a) + a for on, off, a, b in SOURCES if on <= step < off
    ]
    return torch.tensor(sorted(paths))


def receive(directions):
    """Snapshots from antennas half a wavelength apart. Each source is as strong as the noise."""
    steering = torch.exp(
        1j * torch.pi * directions.deg2rad().sin()[:, None] * torch.arange(SENSORS)
    )
    signals = torch.randn(SNAPSHOTS, len(directions), dtype=torch.complex64)
    return signals @ steering + torch.randn(SNAPSHOTS, SENSORS, dtype=torch.complex64)


def esprit(components):
    """Shifting the array by one antenna turns each source's phase by pi sin(direction)."""
    shift = torch.linalg.lstsq(components[:, :-1].T, components[:, 1:].T).solution
    return (torch.linalg.eigvals(shift).angle() / torch.pi).asin().rad2deg().sort().values


torch.manual_seed(0)
pca = sr.StreamingPCA(SENSORS, half_life=HALF_LIFE, dtype=torch.complex64)
truth, found = [directions_at(step) for step in range(STEPS)], []
for directions in truth:
    pca.update(receive(directions))
    found.append(esprit(pca.components))

errors = [(a - b).abs() for a, b in zip(found, truth, strict=True) if len(a) == len(b)]
print(
    f"The number of sources is right {len(errors) / STEPS:.0%} of the time, and then half of "
    f"the directions are within {torch.cat(errors).median():.2f} degrees."
)

figure, (above, below) = plt.subplots(
    2, sharex=True, figsize=(9, 6), height_ratios=(3, 1), layout="constrained"
)
times = SNAPSHOTS * torch.arange(STEPS)
for series, label, color, size in ((truth, "true", "0.8", 36), (found, "found", "C0", 2)):
    counts = torch.tensor([len(each) for each in series])
    above.scatter(times.repeat_interleave(counts), torch.cat(series), size, color, label=label)
    below.step(times, counts, color=color, linewidth=size**0.5)
above.set(ylabel="Direction, degrees", ylim=(-90, 90))
above.legend(loc="lower left")
below.set(xlabel="Snapshot", ylabel="Sources", yticks=range(6))
figure.savefig("sensor_array.png")
