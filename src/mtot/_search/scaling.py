"""Which inputs have channels that may be in unrelated units, and so are worth scaling on trial."""

from __future__ import annotations

from mtot._data.hyperparameters import Options, ScaleRule
from mtot._search.table import SplitSamples

_STD_RATIO = 5.0  # between two channels, at which their units may well differ


def unlike_modes(data: SplitSamples, options: Options) -> tuple[ScaleRule, ...]:
    """For each input, the mode whose channels' standard deviations differ most, if clearly."""
    rules: list[ScaleRule] = []
    for shape, single, moments, basis in zip(
        data.samples.shapes,
        data.samples.stored_single,
        data.whole.moments,
        options.bases,
        strict=False,
    ):
        best, largest = None, _STD_RATIO**2
        variance = (moments.squares * ~moments.are_constant(single)).reshape(shape)
        for mode in range(len(shape)) if isinstance(basis, str) and variance.any() else ():
            channels = variance.sum(axis=tuple(k for k in range(len(shape)) if k != mode))
            if (ratio := channels.max() / channels[channels > 0].min()) > largest:
                best, largest = (mode,), ratio
        rules.append(best)
    return tuple(rules)
