"""What the nonlinear members cost: beside the NumPy yardstick, and as the samples grow."""

import tempfile
import tracemalloc
from unittest import mock

import numpy as np

from benchmarks import peers
from benchmarks.shared import PUBLIC_SETS, load_reference, load_set
from benchmarks.timing import duration, run_tables, timed
from mtot import MTOTCV
from mtot._estimators import training


def members_seconds(train):
    """The time that a fit on one thread spends after its linear part."""
    spent = []

    def clocked(function):
        def call(*arguments):
            seconds, result = timed(lambda: function(*arguments))
            spent.append(seconds)
            return result

        return call

    with mock.patch.object(training, "add_nonlinear_term", clocked(training.add_nonlinear_term)):
        MTOTCV(nonlinear=True, n_threads=1).fit(train.X, train.y, groups=train.groups)
    return sum(spent)


def yardstick_rows():
    members, totals = load_reference("kernel_blend").kernel_members, np.zeros(2)
    for name in PUBLIC_SETS:
        train, test = load_set(name)
        ours = members_seconds(train.filled(train))
        theirs = timed(lambda: peers.run_reference(members, train, test))[0]  # noqa: B023
        totals += ours, theirs
        yield name, duration(ours), duration(theirs), ours / theirs
    yield "all", *map(duration, totals), totals[0] / totals[1]


def curves(n, seed):
    """A curve of 64 points and four settings, and a curve of 32 that bends with both."""
    rng = np.random.default_rng(seed)
    latent, settings = rng.uniform(-1, 1, (2, n, 4))
    shapes = np.sin(np.outer(np.arange(1, 5), np.linspace(0, 3, 64)))
    curve = latent @ shapes + 0.05 * rng.normal(size=(n, 64))
    y = np.sin(2 * latent + settings[:, ::-1]) @ shapes[:, ::2]
    return curve, settings, y + 0.1 * rng.normal(size=y.shape)


def growth_rows():
    *new, truth = curves(2000, seed=1)
    first = None
    for n in 10_000, 100_000:
        with tempfile.TemporaryDirectory() as folder:
            for j, array in enumerate(curves(n, seed=0)):
                np.save(f"{folder}/{j}", array)
            *X, y = (np.load(f"{folder}/{j}.npy", mmap_mode="r") for j in range(3))
            tracemalloc.start()
            seconds, model = timed(lambda: MTOTCV(nonlinear=True).fit(X, y))  # noqa: B023
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        first = first or seconds
        scores = (f"{m.score(new, truth):.4f}" for m in (model.linear_, model))
        yield f"{n:,}", duration(seconds), seconds / first, f"{peak / 1e6:.0f} MB", *scores


TABLES = {
    "yardstick": (
        "The nonlinear members on one thread",
        ["set", "mtot", "yardstick", "ratio"],
        yardstick_rows,
    ),
    "growth": (
        "Memory-mapped samples",
        ["samples", "time", "over the first", "peak memory allocated", "linear R²", "R²"],
        growth_rows,
    ),
}

if __name__ == "__main__":
    run_tables(TABLES, __doc__)
