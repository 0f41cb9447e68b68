"""``rule="numerical"``: how many values are not zero?"""

from .spectrum import ZERO_FLOORS, Choice, Spectrum


def not_zero(spectrum: Spectrum, margin: float = 1.0) -> Choice:
    """Everything above the rounding error of the entries and of the solver."""
    threshold, sampling = margin * ZERO_FLOORS * spectrum.floor, spectrum.sampling
    if sampling and sampling.centered and sampling.freedom < len(spectrum.values):
        # Centring in the data's own precision may leave more than a rounding error of the result.
        threshold = max(threshold, spectrum.values[sampling.freedom])
    return Choice(threshold, "floor")


def zeros_stand_apart(spectrum: Spectrum) -> bool:
    """Whether the whole spectrum is known, and doesn't decay through the rounding error."""
    near = (spectrum.above(spectrum.floor * factor) for factor in (ZERO_FLOORS, 1 / ZERO_FLOORS))
    return spectrum.is_whole and len(set(near)) == 1
