"""The search for spaces too large to try whole: the inputs, the response, and the inputs again."""

from __future__ import annotations

from collections.abc import Iterable

from mtot._data.hyperparameters import Candidate
from mtot._search.averaging import DRAWS, average_candidates
from mtot._search.fold_scorer import is_plain_ridge
from mtot._search.input_walk import InputWalk
from mtot._search.output_walk import OutputWalk
from mtot._search.scorer import Scorer
from mtot._search.screening import screen_of, sketch_of
from mtot._search.space import Space
from mtot._types import Array

_OUTCLASSED = 3.0  # standard errors; a candidate that trails by more gets no share of the average


def search_stepwise(space: Space, scorer: Scorer) -> None:
    plainest = space.plainest()
    # Plain ridge cannot stand in for a space that does not have it.
    is_screened = bool(space.inputs) and is_plain_ridge(plainest, scorer.options)
    sketch = sketch_of(scorer.folds[0]) if is_screened else None

    inputs = InputWalk(space, screen_of(scorer, sketch) if is_screened else scorer, plainest)
    inputs.scan_alpha()
    inputs.run()
    scorer.estimates = inputs.scorer.errors if is_screened else {}
    if is_screened and sketch is None:
        scorer.adopt(inputs.scorer)

    output = OutputWalk(space, scorer, start := inputs.best)
    output.offer([])
    if scorer.is_exact(start):
        return
    trial = OutputWalk(space, scorer.thinned(), start)
    trial.move_ranks()
    trial.move_smoothing()
    if trial.scorer is scorer:
        output.best = trial.best

    # Truncation and smoothing take out noise, so the inputs may now need less restraint.
    if not is_screened:
        output.move_to(trial.with_best_alpha(trial.best))
    elif trial.best != start:
        output.move_to(_with_revisited_inputs(trial, start, sketch))
    output.move_sparsity()

    if is_screened and scorer.leads(output.best, [start])[0] < _OUTCLASSED:
        scorer.score(_finalists(inputs.scorer))


def _finalists(screen: Scorer) -> Iterable[Candidate]:
    """Those that would be averaged if the screen were exact."""
    order = screen.ranked(screen.errors)
    # A penalty that is too faint for a Gram matrix costs an SVD, which only a winner is worth.
    if order[0] in (cheap := screen.with_all_digits()):
        order = screen.ranked(cheap)
    return average_candidates(order, screen.leads(order[0], order), DRAWS)


def _with_revisited_inputs(output: OutputWalk, start: Candidate, sketch: Array | None) -> Candidate:
    inputs = InputWalk(output.space, screen_of(output.scorer, sketch, output.best), start)
    inputs.best = inputs.with_best_alpha(start, may_rise=False)
    if inputs.best != start:
        inputs.run()
    return output.best._replace(inputs=inputs.best.inputs, alpha=inputs.best.alpha)
