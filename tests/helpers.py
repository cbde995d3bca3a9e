"""Small problems, and NumPy twins of the kernels."""

import os
import subprocess
import sys
import textwrap
import tracemalloc
from pathlib import Path

import numpy as np

FIXTURES = Path(__file__).parent / "fixtures"


def problem(n=60, output=(6, 5), noise=0.1, seed=0):
    """An image, a curve and a scalar, and a response of output rank 2 that depends on all three."""
    rng = np.random.default_rng(seed)
    X = {
        "image": rng.normal(size=(n, 5, 4)) * np.linspace(2, 0.5, 4) + 1,
        "curve": rng.normal(size=(n, 7)).cumsum(axis=1),
        "dose": rng.normal(size=n) - 2,
    }
    y = np.tensordot(flatten(X), rng.normal(size=(28, *[2] * len(output))), 1) / 5
    for mode, size in enumerate(output, 1):
        y = mode_product(y, rng.normal(size=(size, 2)), mode)
    return X, y + 3 + noise * rng.normal(size=y.shape)


def flatten(X):
    return np.hstack([x.reshape(len(x), -1) for x in X.values()])


def each(function, X):
    return {name: function(x) for name, x in X.items()}


def rows(X, index):
    return each(lambda x: x[index], X)


def unit_scaled(X):
    """Flattened, centred inputs at unit total variance each: what the penalties act on."""
    return flatten(each(lambda x: (x - x.mean(0)) / np.sqrt(x.var(0).sum()), X))


def assert_close(actual, expected, tol=1e-9):
    """Equal in shape, and in value to `tol` of the largest entry."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    scale = np.abs(expected[np.isfinite(expected)]).max(initial=0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tol * scale)


def peak_bytes(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def mode_product(t, matrix, mode):
    axes, new = list(range(t.ndim)), t.ndim
    return np.einsum(t, axes, matrix, [new, mode], [new if a == mode else a for a in axes])


def cross_gram(a, b, mode):
    axes, new = list(range(a.ndim)), a.ndim
    other = [new if axis == mode else axis for axis in axes]
    return np.einsum(a.astype(float), axes, b.astype(float), other, [mode, new], optimize=True)


def unfold(t, mode):
    return np.moveaxis(t, mode, 0).reshape(t.shape[mode], -1)


def run_python(code, *arguments, **variables):
    """Run code in a new interpreter, which must end normally; return what it printed."""
    command = [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)]
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=300, env=os.environ | variables
    )
    assert done.returncode == 0, (done.returncode, done.stderr[-2000:])
    return done.stdout.strip()


def curved_problem(n=150, output=(9, 8), noise=0.05, seed=0):
    """A long curve, a table and an idle scalar; the response bends with the first two."""
    rng = np.random.default_rng(seed)
    latent, table = rng.uniform(-1, 1, (2, n, 2))
    curve = latent @ np.sin(np.outer([1, 2], np.linspace(0, 3, 30))) + 0.01 * rng.normal(
        size=(n, 30)
    )
    X = {"curve": curve, "table": table * [100, 0.01], "idle": rng.normal(size=n)}
    effects = np.column_stack(
        [np.sin(3 * latent[:, 0]), latent[:, 1] * table[:, 0], table[:, 1] ** 2]
    )
    y = np.tensordot(effects, np.random.default_rng(0).normal(size=(3, *output)), 1)
    return X, y + 3 + noise * rng.normal(size=y.shape)


def matern(a, b):
    r = np.sqrt(5 * np.sum((a[:, None] - b) ** 2, axis=2))
    return (1 + r + r**2 / 3) * np.exp(-r)
