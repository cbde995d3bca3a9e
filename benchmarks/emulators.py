"""Standard test functions for emulators, with idle parameters, beside scikit-learn's process.

The formulas and ranges are those of Surjanovic and Bingham's Virtual Library of Simulation
Experiments, and of Friedman (1991).
"""

import itertools
import warnings

import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern, WhiteKernel
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.timing import run_tables, summary_rows, timed
from mtot import MTOTCV


def borehole(r_w, r, t_u, h_u, t_l, h_l, length, k_w):
    log = np.log(r / r_w)
    losses = 1 + 2 * length * t_u / (log * r_w**2 * k_w) + t_u / t_l
    return 2 * np.pi * t_u * (h_u - h_l) / (log * losses)


def wing_weight(area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint):
    cosine = np.cos(np.radians(sweep))
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    loads = fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    return 0.036 * area**0.758 * shape * loads + area * paint


def otl_circuit(r_b1, r_b2, r_f, r_c1, r_c2, beta):
    v_b1, gain = 12 * r_b2 / (r_b1 + r_b2), beta * (r_c2 + 9)
    return ((v_b1 + 0.74) * gain + 11.35 * r_f + 0.74 * r_f * gain / r_c1) / (gain + r_f)


def piston(mass, area, v_0, k, p_0, t_a, t_0):
    force, energy = p_0 * area + 19.62 * mass - k * v_0 / area, p_0 * v_0 * t_a / t_0
    volume = area / (2 * k) * (np.sqrt(force**2 + 4 * k * energy) - force)
    return 2 * np.pi * np.sqrt(mass / (k + area**2 * energy / volume**2))


def friedman(a, b, c, d, e):
    return 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


RANGES = {
    borehole: (
        [0.05, 100, 63070, 990, 63.1, 700, 1120, 9855],
        [0.15, 50000, 115600, 1110, 116, 820, 1680, 12045],
    ),
    wing_weight: (
        [150, 220, 6, -10, 16, 0.5, 0.08, 2.5, 1700, 0.025],
        [200, 300, 10, 10, 45, 1, 0.18, 6, 2500, 0.08],
    ),
    otl_circuit: ([50, 25, 0.5, 1.2, 0.25, 50], [150, 70, 3, 2.5, 1.2, 300]),
    piston: ([30, 0.005, 0.002, 1000, 9e4, 290, 340], [60, 0.02, 0.01, 5000, 11e4, 296, 360]),
    friedman: ([0] * 5, [1] * 5),
}
N_TEST = 1000


def draw(function, n_idle, n, seed):
    """Training and test samples, with the idle parameters shuffled in among the others."""
    rng, (low, high) = np.random.default_rng(seed), RANGES[function]
    active = rng.uniform(low, high, (n + N_TEST, len(low)))
    X = rng.permutation(np.hstack([active, rng.random((len(active), n_idle))]), axis=1)
    y = function(*active.T)
    return X[:n], y[:n], X[n:], y[n:]


def peer(kernel, n_columns):
    """A length scale for each standardized column, and learned noise."""
    scales = np.full(n_columns, n_columns**0.5), (1e-2, 1e5)
    correlation = RBF(*scales) if kernel == "RBF" else Matern(*scales, nu=2.5)
    covariance = ConstantKernel() * correlation + WhiteKernel(1e-2, (1e-10, 1))
    return make_pipeline(StandardScaler(), GaussianProcessRegressor(covariance, normalize_y=True))


def error_and_time(model, X, y, X_test, y_test):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        seconds = timed(lambda: model.fit(X, y))[0]
    return np.array([np.mean((model.predict(X_test) - y_test) ** 2) / y_test.var(), seconds])


def emulator_rows():
    table = []
    for function, n_idle, n in itertools.product(RANGES, (0, 10, 40), (100, 400)):
        data = draw(function, n_idle, n, seed=0)
        ours = error_and_time(MTOTCV(nonlinear=True), *data)
        peers = [error_and_time(peer(k, data[0].shape[1]), *data) for k in ("RBF", "Matern")]
        table.append([ours[0], *(ours / np.array(peers)).T.flat])
        yield f"{function.__name__}, {n_idle} idle, {n}", *(f"{x:.3g}" for x in table[-1])
    yield from summary_rows(table)


TABLES = {
    "emulators": (
        "1 - R² of nonlinear=True; and its error and time over those of scikit-learn's process",
        ["function", "1 - R²", "error: RBF", "Matérn", "time: RBF", "Matérn"],
        emulator_rows,
    ),
}

if __name__ == "__main__":
    run_tables(TABLES, __doc__)
