"""The paper's choice of ranks by cross-validation, from end to end."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mtot._compress.footprint import check_can_stream
from mtot._compress.moments import survey
from mtot._data.hyperparameters import Candidate
from mtot._data.samples import Samples
from mtot._data.splits import Splits
from mtot._search.default import default_search
from mtot._search.exact import exact_search
from mtot._search.folds import Refill
from mtot._search.inputs import ALPHAS
from mtot._search.scaling import unlike_modes
from mtot._search.selection import Selection
from mtot._search.settings import Settings
from mtot._search.table import SplitSamples

_FEW_MISSING, _MOST_MISSING = 0.05, 0.5  # of the response's values


def runs_default_search(samples: Samples, settings: Settings) -> bool:
    """It needs a missing response filled once, from all the samples. That leaks a little."""
    missing = samples.missing_response
    return settings.strategy == "default" and (missing is None or missing.mean() <= _FEW_MISSING)


def search(data: SplitSamples, settings: Settings, refill: Refill | None) -> Selection:
    """`refill` is given if there are missing values."""
    space = settings.space
    check_can_stream(data.samples, space.envelope(), settings.options, 2 * len(data.splits.train))
    if not runs_default_search(data.samples, settings):
        exact, missing = _search_exactly(data, settings, refill), data.samples.missing_response
        if settings.strategy != "default" or missing is None or missing.mean() <= _MOST_MISSING:
            return exact
        # In a sampling plan, a sample's few sites may say more of its others than the inputs do.
        imputed = default_search(data, settings)._replace(keeps_imputed=True)
        return imputed if imputed.error <= exact.error else exact
    selection = default_search(data, settings)
    winner = selection.winner
    if winner.alpha > ALPHAS[1] and not selection.is_exact:
        return selection

    # A Gram matrix loses half of the digits. Where they may matter, lower penalties are refitted.
    plain = space.only(space.plainest()._replace(inputs=winner.inputs))
    plain = replace(plain, alpha=[alpha for alpha in space.alpha if alpha <= winner.alpha])
    settings = replace(settings, space=plain, options=selection.options)
    refitted = exact_search(data, settings, refill, None)._replace(strategy="stepwise")
    return refitted if refitted.error <= selection.error / 2 else selection


def _search_exactly(data: SplitSamples, settings: Settings, refill: Refill | None) -> Selection:
    """The default search, on the subsample, settles the inputs' choices that the user left open."""
    space, is_grid = settings.space, settings.strategy == "grid"
    start: Candidate = space.plainest()
    needs_guess = (settings.tries_scaling and any(unlike_modes(data, settings.options))) or (
        not is_grid and space.automatic
    )
    if needs_guess and (subset := _of_subsample(data)):
        quick = replace(settings, average=False, tick=lambda: None)
        quick = replace(quick, space=space.only(start)) if is_grid else quick
        pilot = default_search(subset, quick)
        guess, settings = pilot.winner, replace(settings, options=pilot.options)
        if not is_grid:
            settings = replace(settings, space=space.with_automatic_inputs(guess.inputs))
            alpha = min(space.alpha, key=lambda alpha: abs(np.log(alpha / guess.alpha + 1e-300)))
            smoothing = guess.smoothing if "smoothing" in space.automatic else start.smoothing
            start = start._replace(alpha=alpha, smoothing=smoothing)
    return exact_search(data, settings, refill, None if is_grid else start)


def _of_subsample(data: SplitSamples) -> SplitSamples | None:
    """The subsample as a data set; None if no split has it in both its training and test set."""
    subsample, splits = data.subsample, data.splits.joined()
    train, held = splits.train[:, subsample.index], splits.held[:, subsample.index]
    if not (usable := train.any(axis=1) & held.any(axis=1)).any():
        return None
    arrays = [subsample.read(j, slice(None)) for j in range(len(data.samples.arrays))]
    samples = data.samples.replaced(arrays)
    splits = Splits(train[usable], held[usable], np.ones(len(arrays[0])))
    return SplitSamples(samples, splits, *survey(samples, splits.weights, splits))
