"""The closed loop: `update` on plant histories, `invert` on a bioreactor, and the cost of both."""

import copy
import functools
import itertools
import warnings

import numpy as np
from scipy.optimize import LinearConstraint

from asv_benches.public_data import fit_default
from benchmarks.shared import HISTORIES, load_reference, load_set
from benchmarks.timing import duration, race, run_tables, summary_rows
from mtot import MTOTCV

SHUFFLED = "air_quality bike darcy elastic_block hydraulic soil_nir speech_acoustic".split()  # noqa: SIM905
RATE_LIMITS = [0.5, 3.0]  # of pH and temperature, per step: the rival's defaults
HARM = 0.05  # the growth of a batch's shortfall in titer that counts as harm


def followed(model, test, delay, intervals=False):
    """Each sample's prediction, made before it is learned; and how many entries 90% covered."""
    model, predicted, covered = copy.copy(model), [], []
    for t in range(len(test.y)):
        if t >= delay:
            measured = test[t - delay : t - delay + 1]
            model.update(measured.X, measured.y, delay)
        run = test[t : t + 1]
        predicted.append(model.predict(run.X)[0])
        if intervals:
            low, high = model.predict_interval(run.X, level=0.9)
            covered.append(np.mean((low <= run.y) & (run.y <= high)))
    return np.array(predicted), np.mean(covered) if intervals else None


@functools.cache
def history(name, nonlinear):
    train, test = load_set(f"process/{name}")
    train, test = train.filled(train), test.filled(train)
    return train, test, fit_default(name, train, nonlinear=nonlinear)


@functools.cache
def followed_history(name, nonlinear, delay):
    _, test, model = history(name, nonlinear)
    return followed(model, test, delay, intervals=delay == 1)


@functools.cache
def adaptive_pls(name, delay):
    """Its predictions, with the components that did best on the end of the training part."""
    from process_improve.multivariate import AdaptivePLS

    train, test, _ = history(name, False)
    X, y = (
        np.vstack([np.hstack([a.reshape(len(a), -1) for a in arrays]) for arrays in parts])
        for parts in ([train.X.values(), test.X.values()], [[train.y], [test.y]])
    )
    X, n = X[:, X[: len(train.y) // 2].std(axis=0) > 0], len(train.y)
    if X.shape[1] > 200:  # it keeps a square matrix of the columns, so it gets their scores
        X = (X - X[:n].mean(axis=0)) / X[:n].std(axis=0)
        X = X @ np.linalg.svd(X[:n], full_matrices=False)[2][:32].T

    def run(components, start, stop):
        model = AdaptivePLS(components, update_when_out_of_control=True).fit(X[:start], y[:start])
        found = []
        for t in range(start, stop):
            if t - delay >= start:
                model.update(X[t - delay], y[t - delay])
            found.append(np.asarray(model.predict(X[t : t + 1]))[0])
        return np.array(found)

    start = n - min(n // 4, 100)
    counts = [count for count in (2, 4, 8) if count <= X.shape[1]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        best = min(counts, key=lambda count: np.sum((run(count, start, n) - y[start:n]) ** 2))
        return run(best, n, len(y)).reshape(test.y.shape)


def history_rows(nonlinear):
    reference, table = load_reference("follow"), []
    for name in HISTORIES:
        train, test, model = history(name, nonlinear)
        errors = (test.y - model.predict(test.X)).reshape(len(test.y), -1)
        scores = reference.features(list(train.X.values()), list(test.X.values()))
        found = []
        for delay in 1, 10:
            found += [
                test.y - followed_history(name, nonlinear, delay)[0],
                errors - reference.follow(scores, errors, delay),
                errors - reference.ewma(errors, 3 * delay, delay),
            ]
        table.append([np.sum(left**2) / np.sum(errors**2) for left in found])
        yield name, *(f"{ratio:.3f}" for ratio in table[-1])
    yield from summary_rows(table)


def rival_rows():
    table = []
    for name in HISTORIES:
        _, test, model = history(name, False)
        frozen = np.sum((test.y - model.predict(test.X)) ** 2)
        table.append([np.sum((test.y - adaptive_pls(name, d)) ** 2) / frozen for d in (1, 10)])
        yield name, *(f"{ratio:.3f}" for ratio in table[-1])
    yield from summary_rows(table)


def coverage_rows():
    table = []
    for name in HISTORIES:
        table.append([])
        for nonlinear in False, True:
            _, test, model = history(name, nonlinear)
            low, high = model.predict_interval(test.X, level=0.9)
            frozen = np.mean((low <= test.y) & (test.y <= high))
            table[-1] += [frozen, followed_history(name, nonlinear, 1)[1]]
        yield name, *(f"{share:.3f}" for share in table[-1])
    yield "mean distance from 0.9", *(f"{d:.3f}" for d in np.abs(np.array(table) - 0.9).mean(0))


def shuffled_rows():
    table = []
    for name in [*(f"process/{name}" for name in HISTORIES), *SHUFFLED]:
        train = load_set(name)[0]
        whole = train.filled(train)[np.random.default_rng(0).permutation(len(train.y))[:2000]]
        whole.groups, cut = None, 2 * len(whole.y) // 3
        model, test = fit_default(name, whole[:cut]), whole[cut:]
        frozen = np.sum((test.y - model.predict(test.X)) ** 2)
        table.append([np.sum((test.y - followed(model, test, 1)[0]) ** 2) / frozen])
        yield name.removeprefix("process/"), f"{table[-1][0]:.3f}"
    yield from summary_rows(table)


def by_invert(model, X_train, X, bounds, limits_rates=False):
    from process_improve.simulation.batch import BioreactorSimulator

    reference, constraints = load_reference("bioreactor"), None
    if limits_rates:
        steps = X["plan"].shape[-1]
        nominal = BioreactorSimulator().nominal_trajectory()[reference.SETTINGS].to_numpy()
        before = np.kron(nominal[reference.STEP - 1], np.eye(steps)[0])
        changes = np.kron(np.eye(2), np.eye(steps) - np.eye(steps, k=-1))
        most = np.repeat(RATE_LIMITS, steps)
        constraints = LinearConstraint(changes, before - most, before + most)
    limits = {"at_least": reference.TARGET, "bounds": bounds, "constraints": constraints}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the answer misses at_least")  # the shortfall says so
        return model.invert(X, "plan", **limits)["plan"]


def bioreactor_rows(seeds=range(5)):
    reference, table = load_reference("bioreactor"), []
    choices = by_invert, functools.partial(by_invert, limits_rates=True), reference.by_slopes
    for seed in seeds:
        left_alone, rival = reference.rival(seed)
        short = np.maximum(reference.TARGET - left_alone, 0)
        table.append([])
        for titers in [rival, *(reference.run(choose, seed) for choose in choices)]:
            harmed = np.sum(np.maximum(reference.TARGET - titers, 0) > short + HARM)
            table[-1].append([reference.shortfall(titers), harmed])
        yield seed, *_shortfalls(table[-1])
    yield "mean", *_shortfalls(np.mean(table, axis=0))


def _shortfalls(pairs):
    return [f"{shortfall / pairs[0][0]:.3f} ({harmed:g})" for shortfall, harmed in pairs]


def cost_rows():
    rng = np.random.default_rng(0)
    X = {"settings": rng.normal(size=(400, 10)), "curve": rng.normal(size=(400, 50))}
    cores = np.tensordot(np.hstack(list(X.values())), rng.normal(size=(60, 4, 4)), 1)
    y = rng.normal(size=(60, 4)) @ cores @ rng.normal(size=(4, 40))
    y += rng.normal(size=y.shape)
    old, new, one = ({k: x[rows] for k, x in X.items()} for rows in np.s_[:300, 300:, -1:])
    frozen = MTOTCV().fit(old, y[:300])
    updated = copy.copy(frozen).update(new, y[300:] + 1)
    learner = copy.copy(updated)
    measured = itertools.cycle(y[-1:] + 1 + rng.normal(size=(7, 1, 60, 40)))  # repeats are skipped
    seconds, _ = race(
        {
            "predict, frozen": lambda: frozen.predict(one),
            "predict, updated": lambda: updated.predict(one),
            "update": lambda: learner.update(one, next(measured)),
            "update, then predict": lambda: learner.update(one, next(measured)).predict(one),
            "invert, frozen": lambda: frozen.invert(one, "settings", y[0], bounds=(-1, 1)),
            "invert, updated": lambda: updated.invert(one, "settings", y[0], bounds=(-1, 1)),
        }
    )
    for name, own in seconds.items():
        ratios = own / seconds["predict, frozen"], own / seconds["predict, updated"]
        yield name, duration(own), *ratios


FOLLOWERS = [f"{who}, {delay}" for delay in (1, 10) for who in ("update", "reference", "EWMA")]
TABLES = {
    "linear": (
        "Squared error over the frozen model's, at delays of 1 and 10",
        ["history", *FOLLOWERS],
        functools.partial(history_rows, False),
    ),
    "nonlinear": (
        "The same with nonlinear=True",
        ["history", *FOLLOWERS],
        functools.partial(history_rows, True),
    ),
    "coverage": (
        "Coverage of 90% intervals, at a delay of 1",
        ["history", "frozen", "updated", "nonlinear, frozen", "nonlinear, updated"],
        coverage_rows,
    ),
    "rival": (
        "AdaptivePLS's squared error over the frozen linear model's",
        ["history", "delay 1", "delay 10"],
        rival_rows,
    ),
    "shuffled": ("Squared error with updates over that without", ["set", "ratio"], shuffled_rows),
    "bioreactor": (
        "Shortfall over the rival's, and in brackets the batches of 40 that were harmed",
        ["seed", "rival", "invert", "invert, rates limited", "reference"],
        bioreactor_rows,
    ),
    "cost": (
        "One run, with a surface of 60 x 40",
        ["call", "time", "over a frozen predict", "over an updated predict"],
        cost_rows,
    ),
}

if __name__ == "__main__":
    run_tables(TABLES, __doc__)
