"""``rule="signal"``: how many components stand above the noise?"""

from .auto import has_noise_under, main_components, stands_over_noise
from .gaps import Step
from .noise import optimal_threshold
from .spectrum import Choice, Spectrum

# Looser than for a gap's band elsewhere: columns of unequal noise make a thinner one.
_NOISE_BAND = 0.5
# Components raise the median over the noise's own. This share of the threshold still lies above
# the edge of white noise of any shape; the accuracies in benchmarks/real_ranks.py chose it.
_SIGNAL_IN_MEDIAN = 0.8
_SCALED_SURPRISE = 6.5  # ten spacings; the first gaps of real spectra reach eight


def above_the_noise(spectrum: Spectrum, margin: float = 1.0) -> Choice:
    """The lowest gap with noise under it; else the most that any test finds, ``"auto"`` included.

    Gavish and Donoho's threshold alone would overcount where columns differ in noise.
    """
    main, sampling = main_components(spectrum, margin), spectrum.sampling
    if main.reason in ("zeros", "floor") or spectrum.values[0] <= spectrum.floor:
        return main
    # What independent columns couldn't reach is no noise, however dense a band it lies in.
    edge = margin * sampling.independent_edge(spectrum.trace) if sampling else spectrum.values[0]
    gap = spectrum.gap_at(main.threshold) if sampling and sampling.is_scaled else None
    if gap and gap.surprise >= margin * _SCALED_SURPRISE and gap.below <= edge:
        return main  # scaling leaves most noise where there is least signal, so it makes no band
    choices = [main]
    gaps = (step for step in reversed(spectrum.main_steps) if _has_band(step, spectrum, margin))
    if gap := next(gaps, None):
        choices.append(Choice(gap.threshold, "gap"))
    if not (gap and gap.below <= edge):
        choices += [Choice(edge, "edge"), _median_threshold(spectrum, margin, main)]
        if main.reason != "nothing":
            steps = spectrum.main_steps
            choices += [Choice(step.threshold, "step") for step in steps if step.is_gap]
    if sampling and sampling.is_autocorrelated:
        # Such noise has a long tail and a low median, so only its top says where it ends.
        rank = spectrum.above_noise(margin)
        top = spectrum.threshold_after(rank) if rank else spectrum.values[0]
        choices = [main, *(Choice(max(level, top), reason) for level, reason in choices)]
    return min(choices, key=lambda choice: choice.threshold)


def _has_band(step: Step, spectrum: Spectrum, margin: float) -> bool:
    return has_noise_under(step, spectrum, _NOISE_BAND * margin) and (
        step.is_clear(margin) or stands_over_noise(step, spectrum, margin)
    )


def _median_threshold(spectrum: Spectrum, margin: float, main: Choice) -> Choice:
    sampling, size, aspect = spectrum.sampling, spectrum.size, 1.0
    if sampling:
        size = min(size, round(sampling.samples))
        aspect = min(sampling.samples / sampling.features, sampling.features / sampling.samples)
    median = spectrum.value(size // 2)
    margin *= 1.0 if main.reason == "nothing" else _SIGNAL_IN_MEDIAN
    return Choice(max(margin * optimal_threshold(median, aspect), spectrum.floor), "median")
