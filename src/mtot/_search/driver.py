"""The paper's choice of ranks by cross-validation, from end to end."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mtot._compress.footprint import check_can_stream
from mtot._compress.moments import survey
from mtot._data.samples import Samples
from mtot._data.splits import Splits
from mtot._search.default import default_search
from mtot._search.exact import ExactSearch
from mtot._search.folds import Refill
from mtot._search.inputs import find_penalty, unlike_modes
from mtot._search.rows import SplitSamples
from mtot._search.selection import Selection
from mtot._search.settings import Settings
from mtot._search.space import INPUT_GRIDS

_FEW_MISSING, _MOST_MISSING = 0.05, 0.5  # of the response's values


def runs_default_search(samples: Samples, settings: Settings) -> bool:
    """It needs a missing response filled once, from all the samples. That leaks a little."""
    missing = samples.missing_response
    return settings.strategy == "default" and (missing is None or missing.mean() <= _FEW_MISSING)


def search(data: SplitSamples, settings: Settings, refill: Refill | None) -> Selection:
    """`refill` is given if there are missing values."""
    space, missing = settings.space, data.samples.missing_response
    check_can_stream(data.samples, space.envelope(), settings.options, 2 * len(data.splits.train))
    if not runs_default_search(data.samples, settings):
        exact = _search_exactly(data, settings, refill)
        if settings.strategy != "default" or missing is None or missing.mean() <= _MOST_MISSING:
            return exact
        # In a sampling plan, a sample's few sites may say more of its others than the inputs do.
        return min(default_search(data, settings), exact, key=lambda selection: selection.error)

    selection = default_search(data, settings)
    return selection if settings.average else selection._replace(fit=None)  # as `MTOT` would fit it


def _search_exactly(data: SplitSamples, settings: Settings, refill: Refill | None) -> Selection:
    """Plain ridge, on the subsample, first settles the inputs' choices that are left open."""
    space, start = settings.space, {}
    is_open = settings.strategy != "grid" and space.automatic
    may_scale = settings.tries_scaling and any(unlike_modes(data, settings.options))
    if (is_open or may_scale) and (subset := _of_subsample(data)):
        pilot = find_penalty(subset, replace(settings, tick=lambda: None))
        settings = replace(settings, options=pilot.designs.settings.options)
        if is_open:
            pilot.sweep()
            inputs, alpha = pilot.best
            values = zip(INPUT_GRIDS, zip(*inputs, strict=True), strict=True)
            settled = {name: value for name, value in values if name in space.automatic}
            settings = replace(settings, space=space.fixed_at(settled))
            start = {"alphas": [min(space.grids["alphas"][0], key=lambda a: abs(a - alpha))]}
        del pilot, subset  # they hold copies of the samples
    return ExactSearch(data, settings, refill).run(start)


def _of_subsample(data: SplitSamples) -> SplitSamples | None:
    """The subsample as a data set; None if no split has it in both its training and test set."""
    subsample, splits = data.subsample, data.splits.joined()
    train, held = splits.train[:, subsample.index], splits.held[:, subsample.index]
    if not (usable := train.any(axis=1) & held.any(axis=1)).any():
        return None
    arrays = [subsample.read(j, slice(None)) for j in range(len(data.samples.arrays))]
    samples = data.samples.replaced(arrays)
    splits = Splits(train[usable], held[usable], np.ones(samples.n))
    return SplitSamples(samples, splits, *survey(samples, splits.weights, splits))
