"""How a search grows with the inputs, the levels of a category, and the samples."""

import functools

import numpy as np

from mtot import MTOTCV

from .common import SMALL, Slow, allocated, in_units


def many_inputs(count, n=500):
    """Curves of 20 points, of which five matter, and a response of 10."""
    rng = np.random.default_rng(0)
    X = {f"x{j}": rng.normal(size=(n, 20)).cumsum(axis=1) for j in range(count)}
    y = sum(x @ rng.normal(size=(20, 10)) for x in list(X.values())[:5])
    return X, y + 0.3 * y.std() * rng.normal(size=y.shape)


def many_levels(count, n=5000):
    """One category and two numbers, and a response of 10."""
    rng = np.random.default_rng(0)
    codes, numbers = rng.integers(count, size=n), rng.normal(size=(n, 2))
    y = rng.normal(size=(count, 10))[codes] + numbers @ rng.normal(size=(2, 10))
    return {"tool": np.char.add("tool ", codes.astype(str)), "settings": numbers}, y + rng.normal(
        size=y.shape
    )


def many_samples(n):
    """A curve of 100 points, and a response of 10."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 100))
    return x, x @ rng.normal(size=(100, 10)) + rng.normal(size=(n, 10))


GROWING = {
    "inputs": (many_inputs, 30),
    "levels": (many_levels, 100),
    "levels, stepwise": (many_levels, 100),
    "samples": (many_samples, 30_000),
}


@functools.cache
def data(name, times):
    make, count = GROWING[name]
    return make(times * count // (20 if SMALL else 1))


class Growth(Slow):
    """At the smallest size of each case, and at ten times that."""

    params = list(GROWING), [1, 10]
    param_names = ["more", "times"]

    def setup(self, name, times):
        self.data = data(name, times)
        self.search = "stepwise" if name.endswith("stepwise") else "auto"

    def time_search(self, *_):
        MTOTCV(search=self.search).fit(*self.data)

    @in_units("bytes")
    def track_allocated(self, *_):
        return allocated(self.time_search)
