"""What `sample`, `importance` and `to_onnx` give, beside the ways to do it by hand."""

import timeit
from functools import partial

import numpy as np
import onnxruntime
from sklearn.model_selection import GroupKFold, KFold

from asv_benches.public_data import fit_default
from benchmarks.shared import HISTORIES, PUBLIC_SETS, load_set
from benchmarks.timing import duration, geometric_mean, run_tables
from mtot import MTOTCV

SETS = [*PUBLIC_SETS, *(f"process/{name}" for name in HISTORIES)]
N_DRAWS, N_TEST, FEWEST_ENTRIES = 200, 200, 20
FIGURES = np.mean, np.max, np.ptp


def load(name):
    train, test = load_set(name)
    return (train.filled(train), test.filled(train)) if "/" in name else (train, test)


def held_out_residuals(name, train, **params):
    """By five refits, on the folds that the search itself uses."""
    residuals, splitter = np.empty(train.y.shape), KFold(5)
    if train.groups is not None:
        splitter = GroupKFold(min(5, len(set(train.groups))))
    for rest, held in splitter.split(train.y, groups=train.groups):
        residuals[held] = train.y[held] - fit_default(name, train[rest], **params).predict(
            train[held].X
        )
    return np.nan_to_num(residuals)


def judged(draws, y):
    """Whether 90% intervals cover the `FIGURES`; and the energy score (Gneiting et al., 2008)."""
    is_known = ~np.isnan(y + draws[0])
    draws, y = draws[:, is_known], y[is_known]
    bounds = [np.quantile(figure(draws, axis=1), [0.05, 0.95]) for figure in FIGURES]
    covered = [low <= f(y) <= high for f, (low, high) in zip(FIGURES, bounds, strict=True)]
    distances = [
        np.linalg.norm(draws - other, axis=1).mean() for other in (y, np.roll(draws, 1, 0))
    ]
    return *covered, distances[0] - distances[1] / 2


def draw_figures(model, test, residuals):
    """Those, for joint draws, independent ones, and added residuals: (3, 4); and the agreement."""
    rng, table, inside = np.random.default_rng(0), [], []
    for i in range(0, len(test.y), -(-len(test.y) // N_TEST)):
        X, y = test[i : i + 1].X, test.y[i]
        if np.isnan(y).all():
            continue
        [joint], (low, high) = (
            model.sample(X, N_DRAWS, random_state=rng),
            model.predict_interval(X, 0.9),
        )
        by_hand = model.predict(X) + rng.choice(residuals, N_DRAWS)
        table.append([judged(draws, y) for draws in (joint, rng.permuted(joint, axis=0), by_hand)])
        inside.append(np.mean(((low <= joint) & (joint <= high))[:, ~np.isnan(low[0])]))
    return np.mean(table, axis=0), np.mean(inside)


def draw_rows():
    table = []
    for name in SETS:
        train, test = load(name)
        if train.y[0].size >= FEWEST_ENTRIES:
            figures, inside = draw_figures(
                fit_default(name, train), test, held_out_residuals(name, train)
            )
            table.append([*figures[:, :3].flat, *figures[:2, 3] / figures[2, 3], inside])
            yield name, *(f"{value:.3f}" for value in table[-1])
    covered, scores, inside = np.hsplit(np.array(table), [9, 11])
    means = *abs(covered - 0.9).mean(axis=0), *map(geometric_mean, scores.T), inside.mean()
    yield "mean distance from 0.9; mean", *(f"{value:.3f}" for value in means)


def planted_rows(n_plants=20, steps=10):
    """The response is one window's mean, plus noise of half its deviation."""
    traces = load("process/cmp_removal")[0].X["traces"]
    windows, rng = traces.reshape(len(traces), -1, steps), np.random.default_rng(0)
    found = np.zeros((2, 4), int)
    for planted in rng.choice(windows.shape[1], n_plants, replace=False):
        effect = windows[:, planted].mean(axis=1)
        y = effect + effect.std() / 2 * rng.normal(size=len(effect))
        for row, scales in zip(found, ("auto", True), strict=True):
            model = MTOTCV(scale_inputs=scales).fit(traces, y)
            coefficient = model.coefficient().reshape(-1, steps)
            measures = [model.importance(traces, target, by=(1, steps))[0] for target in (None, y)]
            measures += [abs(coefficient).max(axis=1), (windows * coefficient).sum(2).std(axis=0)]
            row += [measure.argmax() == planted for measure in measures]
    yield "MTOTCV()", *map(str, found[0])
    yield "MTOTCV(scale_inputs=True)", *map(str, found[1])


def export_rows():
    table = []
    for name in SETS:
        train, test = load(name)
        X = test.filled(train).X
        one = {key: np.ascontiguousarray(x[:1]) for key, x in X.items()}
        whole, row = fit_default(name, train, nonlinear=True), []
        for model in whole.linear_, whole:
            options = onnxruntime.SessionOptions()
            options.intra_op_num_threads = 1
            session = onnxruntime.InferenceSession(model.to_onnx().SerializeToString(), options)
            error = np.nanmax(abs(session.run(None, X)[0] - model.predict(X)))
            calls = partial(session.run, None, one), partial(model.predict, native(one, train))
            row += [error / np.nanstd(train.y), *(latency(call) for call in calls)]
        table.append(row)
        yield name, *formatted(row)
    yield "median", *formatted(np.median(table, axis=0))
    yield "largest", *formatted(np.max(table, axis=0))


def native(X, train):
    """In the precision of the fit, for which `predict` is one compiled call."""
    dtype = np.result_type(np.float32, train.y, *train.X.values())
    return {key: x.astype(dtype) for key, x in X.items()}


def latency(call):
    return np.median(timeit.repeat(call, number=20, repeat=9)) / 20


def formatted(row):
    return [duration(value) if k % 3 else f"{value:.1e}" for k, value in enumerate(row)]


TABLES = {
    "draws": (
        "Coverage at 90% of a response's mean, maximum and range; and energy scores over that of "
        "adding held-out residuals",
        [
            "set",
            *(
                f"{way}: {k}"
                for way in ("joint", "independent", "added")
                for k in ("mean", "max", "range")
            ),
            *("energy: joint", "independent", "draws within predict_interval"),
        ],
        draw_rows,
    ),
    "importance": (
        "How often, of 20, an effect that is planted in one of 65 windows ranks first",
        ["model", "importance", "with y", "largest coefficient", "deviation of the contribution"],
        planted_rows,
    ),
    "onnx": (
        "The largest difference from predict, over the response's deviation; and one sample's time",
        ["set", "linear: error", "ONNX", "predict", "nonlinear: error", "ONNX", "predict"],
        export_rows,
    ),
}

if __name__ == "__main__":
    run_tables(TABLES, __doc__)
