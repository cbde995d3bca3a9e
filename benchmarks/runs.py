"""Runs of unequal length: the error of `align` beside aligning by hand, and its speed."""

import numpy as np

from benchmarks.shared import load_column
from benchmarks.timing import duration, race, run_tables
from mtot import MTOT, MTOTCV


def load_traces():
    """The inputs, with a list of runs among them; the response; and which rows are for testing."""
    runs, lengths, usage, stage, y, test = (
        load_column("process/cmp_traces", key)
        for key in ("runs", "lengths", "x_usage", "x_stage", "y", "test")
    )
    traces = np.split(runs, np.cumsum(lengths)[:-1], axis=1)
    return {"traces": traces, "usage": usage, "stage": stage}, y, test


def by_hand(runs, way, steps):
    result = np.empty((len(runs), len(runs[0]), steps))
    for run, own in zip(runs, result, strict=True):
        times = np.arange(run.shape[1], dtype=float)
        grid = np.linspace(0, times[-1] if way == "stretch" else steps - 1, steps)
        for c, channel in enumerate(run):
            own[c] = np.interp(grid, times, channel)
    return result


def errors_on(X, y, test):
    """Test errors over that of the training mean."""

    def error(X, align=None):
        train, new = (
            {key: [x[i] for i in rows] if isinstance(x, list) else x[rows] for key, x in X.items()}
            for rows in (np.flatnonzero(~test), np.flatnonzero(test))
        )
        predicted = MTOTCV(align=align).fit(train, y[~test]).predict(new)
        return np.mean((predicted - y[test]) ** 2) / np.mean((y[test] - y[~test].mean()) ** 2)

    lengths = np.array([run.shape[1] for run in X["traces"]])[~test]
    errors = {
        f"{way}, by hand": error(X | {"traces": by_hand(X["traces"], way, steps)})
        for way, steps in (("pad", lengths.max()), ("stretch", round(np.median(lengths))))
    }
    return errors | {way: error(X, way) for way in ("pad", "stretch", "auto")}


def speed_rows():
    rng = np.random.default_rng(0)
    for channels in 1, 8:
        runs = [rng.normal(size=(channels, length)) for length in rng.integers(80, 121, 10_000)]
        fitted = MTOT(2, alpha=1, align="stretch").fit(runs[:200], np.arange(200))._fitted
        steps = fitted.schema.shapes[0][1]
        median, found = race(
            {
                "mtot": lambda: fitted.aligned(runs),  # noqa: B023
                "loop": lambda: by_hand(runs, "stretch", steps),  # noqa: B023
            }
        )
        np.testing.assert_allclose(found["mtot"][:, :-1], found["loop"], atol=1e-9)
        yield channels, *map(duration, median.values()), median["loop"] / median["mtot"]


TABLES = {
    "error": (
        "MTOTCV on cmp_traces",
        ["align", "test error over the training mean's"],
        lambda: errors_on(*load_traces()).items(),
    ),
    "speed": (
        "Stretching 10,000 runs of about 100 readings",
        ["channels", "mtot", "a loop of numpy.interp", "speed-up"],
        speed_rows,
    ),
}

if __name__ == "__main__":
    run_tables(TABLES, __doc__)
