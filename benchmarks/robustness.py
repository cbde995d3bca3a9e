"""What wild training values cost, with and without robust=True, and what that costs otherwise."""

import warnings

import numpy as np

from asv_benches.public_data import fit_default, squared_error
from benchmarks.shared import PUBLIC_SETS, DataSet, load_set
from benchmarks.timing import run_tables, summary_rows, timed


def spoiled(train, kind, seed=0):
    """A copy with a twentieth of the samples spoiled, and at least two; and which they are."""
    rng, n = np.random.default_rng(seed), len(train.y)
    rows = rng.choice(n, max(n // 20, 2), replace=False)
    X, y = dict(train.X), train.y.astype(float)
    if kind == "response":
        size = 10 * np.sqrt(np.ma.masked_invalid(y).var(axis=0).mean())
        y[rows] += size * rng.choice([-1, 1], len(rows)).reshape(-1, *[1] * (y.ndim - 1))
    else:
        name = max(X, key=lambda name: X[name].size)
        flat = X[name].astype(float).reshape(n, -1)
        observed = np.flatnonzero(~np.isnan(flat).all(axis=0))
        flat[rows, rng.choice(observed, len(rows))] = -9999
        X[name] = flat.reshape(X[name].shape)
    return DataSet(X, y, train.groups), rows


def ratios(name):
    train, test = load_set(name)

    def run(data, **params):
        seconds, model = timed(lambda: fit_default(name, data, **params))
        return np.array([squared_error(model, test), seconds])

    clean, found = run(train), []
    for kind in "response", "input":
        data = spoiled(train, kind)[0]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found += [run(data, robust=robust)[0] / clean[0] for robust in (False, True)]
    return [*found, *(run(train, robust=True) / clean)]


def public_rows():
    table = []
    for name in PUBLIC_SETS:
        table.append(ratios(name))
        yield name, *(f"{ratio:.3f}" for ratio in table[-1])
    yield from summary_rows(table)


TABLES = {
    "public": (
        "Test error, and last the time, over those of the default on clean data",
        ["set", "outliers in y", "robust", "outliers in X", "robust", "clean, robust", "its time"],
        public_rows,
    ),
}

if __name__ == "__main__":
    run_tables(TABLES, __doc__)
