"""Whether intervals cover what they promise, and what `diagnose` finds and imagines."""

from functools import partial

import numpy as np
from scipy import stats

from asv_benches.public_data import fit_default
from benchmarks.shared import PUBLIC_SETS, STUDIES, load_column, load_set
from benchmarks.timing import duration, run_tables, timed
from mtot import MTOT, MTOTCV

SEEDS = range(5)
N_TEST = 1000


def coverage(model, X, y, level=0.9, band=False):
    low, high = model.predict_interval(X, level, band)
    inside, counted = (low <= y) & (y <= high), ~np.isnan(y + low)
    if band:
        return float(np.mean((inside | ~counted).reshape(len(y), -1).all(axis=1)))
    return float(np.mean(inside[counted]))


def public_rows():
    table = []
    for name in PUBLIC_SETS:
        train, test = load_set(name)
        whole = fit_default(name, train, nonlinear=True)
        table.append([coverage(model, test.X, test.y) for model in (whole.linear_, whole)])
        table[-1] += [np.mean(whole.linear_.diagnose(test.X, y)["unusual"]) for y in (None, test.y)]
        yield name, len(test.y), *(f"{value:.3f}" for value in table[-1])
    covered, alarms = np.hsplit(np.array(table), 2)
    for label, *parts in (
        ("mean distance from 0.9; mean", abs(covered - 0.9).mean(axis=0), alarms.mean(axis=0)),
        ("least; median", covered.min(axis=0), np.median(alarms, axis=0)),
    ):
        yield label, "", *(f"{value:.3f}" for value in np.concatenate(parts))


def pca_alarms(train, new, level=0.99):
    """T² and Q of the standardised variables' components up to 90% of the variance.

    The limits share the level, and are the usual ones: F for T², and Box's scaled chi-square for Q.
    """
    mean, deviation, n = train.mean(axis=0), train.std(axis=0, ddof=1), len(train)
    _, s, axes = np.linalg.svd((train - mean) / deviation, full_matrices=False)
    k, each = int(np.searchsorted(np.cumsum(s**2), 0.9 * np.sum(s**2))) + 1, level**0.5
    own, scores = (((x - mean) / deviation) @ axes.T for x in (train, new))
    t2, q = np.sum((scores / s)[:, :k] ** 2, axis=1) * (n - 1), np.sum(scores[:, k:] ** 2, axis=1)
    own_q = np.sum(own[:, k:] ** 2, axis=1)
    t2_limit = k * (n**2 - 1) / (n * (n - k)) * stats.f.ppf(each, k, n - k)
    scale = own_q.var() / own_q.mean() / 2
    return (t2 > t2_limit) | (q > scale * stats.chi2.ppf(each, own_q.mean() / scale))


def eastman_rows():
    train, test = load_set("process/eastman_faults")
    faulty = load_column("process/eastman_faults", "faulty")[
        load_column("process/eastman_faults", "test")
    ]
    joined = [np.hstack([d.X["manipulated"].reshape(len(d.y), -1), d.y]) for d in (train, test)]
    alarms = {
        "MTOTCV()": MTOTCV().fit(train.X, train.y).diagnose(test.X, test.y)["unusual"],
        "PCA's T² and Q": pca_alarms(*joined),
    }
    for label, unusual in alarms.items():
        yield label, f"{unusual[~faulty].mean():.1%}", f"{unusual[faulty].mean():.1%}"


def draw(name, seed, heavy=False):
    """A study with many test samples, and its noise's deviation. Heavy tails are Student's t(3)."""
    make, rng = STUDIES[name][0], np.random.default_rng([seed, 2])
    study, clean = make(n_test=N_TEST, seed=seed), make(n_test=N_TEST, noise=0, seed=seed)
    deviation = np.std(study.y_test - study.signal_test)
    if heavy:
        for y, signal in (study.y_train, clean.y_train), (study.y_test, clean.y_test):
            y[:] = signal + deviation * rng.standard_t(3, y.shape) / 3**0.5
    return study, deviation


def models_of(name):
    return {"MTOT": MTOT(*STUDIES[name][1:]), "MTOTCV": MTOTCV()}


def spread(values):
    return f"{np.median(values):.3f} ({min(values):.3f} to {max(values):.3f})"


def interval_rows():
    for name in "waveform", "jump", "curves":
        for noise in "normal", "heavy":
            studies = [draw(name, seed, noise == "heavy")[0] for seed in SEEDS]
            for label, model in models_of(name).items():
                found = []
                for study in studies:
                    model.fit(study.X_train, study.y_train)
                    new = study.X_test, study.y_test
                    found.append([coverage(model, *new, 0.9, band) for band in (False, True)])
                yield name, noise, label, *map(spread, np.transpose(found))


def with_stuck_row(x, rng):
    """A row of each image, or a point of each curve, is stuck at another sample's value.

    That is one whose value differs, as otherwise there would be nothing to find.
    """
    stuck = x.copy()
    for i, row in enumerate(rng.integers(x.shape[1], size=len(x))):
        differs = (x[:, row] != x[i, row]).reshape(len(x), -1).any(axis=1)
        stuck[i, row] = x[rng.choice(np.flatnonzero(differs)), row]
    return stuck


def with_scratch(y, height, rng):
    """One row of an image, or a twentieth of a curve, is raised."""
    y, length = y.copy(), 1 if y.ndim > 2 else y.shape[1] // 20
    for sample, first in zip(y, rng.integers(y.shape[1] - length + 1, size=len(y)), strict=True):
        sample[first : first + length] += height
    return y


def alarm_rows():
    for name, stuck in ("waveform", "image"), ("jump", "sparse"):
        for label, model in models_of(name).items():
            found = []
            for seed in SEEDS:
                (study, deviation), rng = draw(name, seed), np.random.default_rng(seed)
                X, y = study.X_test, study.y_test
                model.fit(study.X_train, study.y_train)
                cases = [
                    (X, y),
                    (X | {stuck: with_stuck_row(X[stuck], rng)}, None),
                    (X, with_scratch(y, 5 * deviation, rng)),
                ]
                found.append([np.mean(model.diagnose(*case)["unusual"]) for case in cases])
            yield name, label, *map(spread, np.transpose(found))


def cost_rows():
    for name in STUDIES:
        study, found = STUDIES[name][0](seed=0), []
        one = {key: x[:1] for key, x in study.X_test.items()}
        for _ in SEEDS:
            model = models_of(name)["MTOT"]
            calls = [
                partial(model.fit, study.X_train, study.y_train),
                *[partial(model.diagnose, one)] * 2,
            ]
            found.append([timed(call)[0] for call in calls])
        yield name, *map(duration, np.median(found, axis=0))


TABLES = {
    "cost": (
        "Fixed-rank fits, and diagnoses of one sample",
        ["study", "fit", "first diagnosis", "later ones"],
        cost_rows,
    ),
    "public": (
        "Coverage of 90% intervals, and the share of test samples that are called unusual",
        ["set", "samples", "default", "nonlinear", "unusual by X", "by X and y"],
        public_rows,
    ),
    "eastman": (
        "Tennessee Eastman, at level 0.99",
        ["monitor", "false alarms", "faulty samples found"],
        eastman_rows,
    ),
    "intervals": (
        "Coverage at 90%: the median and the range over five seeds",
        ["study", "noise", "model", "intervals", "bands"],
        interval_rows,
    ),
    "alarms": (
        "The share called unusual at level 0.99: the median and the range over five seeds",
        ["study", "model", "usual samples", "stuck row", "scratch"],
        alarm_rows,
    ),
}

if __name__ == "__main__":
    run_tables(TABLES, __doc__)
