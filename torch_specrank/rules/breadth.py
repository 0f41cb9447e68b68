"""The monitor's rule: over how many directions is the variance spread?"""

from dataclasses import dataclass
from itertools import accumulate

from .auto import main_components
from .spectrum import Choice, Spectrum


@dataclass(frozen=True)
class Breadth:
    """The components that hold ``share`` of the variance, or those above a gap, if more.

    The main components alone can't show a collapse: a healthy layer has a strong direction or two
    over a long tail, or is white. The share alone would cut a bottleneck's last directions off.
    A gap counts unless the value above it is under ``faintest`` times the first, after a collapse.
    """

    share: float = 0.95
    faintest: float = 1e-3
    #: The named rule that it builds on.
    rule = "auto"

    def __call__(self, spectrum: Spectrum, margin: float) -> Choice:
        values, main = spectrum.values, main_components(spectrum, margin)
        target = (1 - margin * (1 - self.share)) * spectrum.trace
        holding = 1 + sum(held < target for held in accumulate(values[:-1]))
        count = spectrum.above(main.threshold) * (main.reason in ("gap", "zeros"))
        if count >= holding and values[count - 1] >= margin * self.faintest * values[0]:
            return main
        return Choice(max(spectrum.threshold_after(holding), spectrum.floor), "given")
