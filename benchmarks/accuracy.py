"""MTOTCV's defaults against tuned ridge, PLS and PCR on real data, and against sigComp."""

import numpy as np

from benchmarks import peers
from benchmarks.shared import CURVE_FILES, PUBLIC_SETS, SETS_WITH_NAN, DataSet, load_set
from benchmarks.timing import geometric_mean, run_tables, timed
from mtot import MTOT, MTOTCV, datasets, metrics

# The R package FRegSigCom 0.3.0 at its defaults, as recorded with the data files.
SIGCOMP_MSEE = {"curves_p1": 0.00217, "curves_p3": 0.00188, "curves_p6": 0.00178}


def fit_default(name, train, **params):
    missing = "impute" if name in SETS_WITH_NAN else "raise"
    return MTOTCV(missing=missing, **params).fit(train.X, train.y, groups=train.groups)


def squared_error(model, test):
    return np.nansum((model.predict(test.X).astype(float) - test.y) ** 2)


def coverage(model, X, y):
    low, high = model.predict_interval(X, 0.9)
    return float(np.mean(((low <= y) & (y <= high))[~np.isnan(y + low)]))


def public_sets():
    ratios = []
    for name in PUBLIC_SETS:
        train, test = load_set(name)
        seconds, model = timed(lambda: fit_default(name, train))  # noqa: B023
        paths = peers.mean_path, peers.ridge_path, peers.pls_path, peers.pcr_path
        null, ridge, pls, pcr = (peers.tuned_error(path, train, test) for path in paths)
        ours = squared_error(model, test)
        ratios.append(ours / ridge)
        errors = [f"{error / null:.4g}" for error in (ridge, pls, pcr, ours)]
        yield name, *errors, f"{ratios[-1]:.3f}", seconds, coverage(model, test.X, test.y)
    yield "geometric mean", "", "", "", "", f"{geometric_mean(ratios):.3f}", "", ""


def other_splits():
    """Hold out each quarter of the training part in turn; the test part is not touched."""
    means = []
    for name in PUBLIC_SETS:
        data, ratios = load_set(name)[0], []
        for held in peers.folds(data, 4):
            train, test = data[~held], data[held]
            ridge = peers.tuned_error(peers.ridge_path, train, test)
            ratios.append(squared_error(fit_default(name, train), test) / ridge)
        means.append(geometric_mean(ratios))
        yield name, *ratios, means[-1]
    yield "geometric mean", "", "", "", "", geometric_mean(means)


def curve_files():
    ratios = []
    for name in CURVE_FILES:
        train, test = load_set(name)
        error = metrics.msee(test.y, fit_default(name, train).predict(test.X))
        ratios.append(error / SIGCOMP_MSEE[name])
        yield name, SIGCOMP_MSEE[name], error, ratios[-1]
    yield "geometric mean", "", "", geometric_mean(ratios)


def imputation():
    def filled(array, like):
        seen = np.sum(~np.isnan(like), axis=0)
        return np.where(np.isnan(array), np.nansum(like, axis=0) / np.maximum(seen, 1), array)

    for name in SETS_WITH_NAN:
        train, test = load_set(name)
        X_train, X_test = (
            {k: filled(x, train.X[k]) for k, x in d.X.items()} for d in (train, test)
        )
        by_means = MTOTCV().fit(X_train, filled(train.y, train.y), groups=train.groups)
        model = fit_default(name, train)
        scored = np.where(np.isnan(model.intercept_), np.nan, test.y)
        error = squared_error(model, test) / squared_error(by_means, DataSet(X_test, scored, None))
        yield f"{name}: error over that of filling with means", f"{error:.4f}"
    study = datasets.make_waveform(seed=0)
    y = np.where(np.random.default_rng(0).random(study.y_train.shape) < 0.3, np.nan, study.y_train)
    for model in MTOT([2, 3], 3, missing="impute"), MTOTCV(missing="impute"):
        error = metrics.mspe(study.y_test, model.fit(study.X_train, y).predict(study.X_test))
        ratio = error / metrics.mspe(study.y_test, study.signal_test)
        yield f"waveform, 30% missing, {type(model).__name__}: over the noise floor", f"{ratio:.4f}"


def intervals():
    cases = [
        (datasets.make_waveform, MTOT([2, 3], 3)),
        (datasets.make_jump, MTOT([5, 47], 25)),
        (datasets.make_curves, MTOT([5, 7, 7, 7], 13)),
    ]
    for make, fixed in cases:
        study = make(seed=0)
        models = (model.fit(study.X_train, study.y_train) for model in (fixed, MTOTCV()))
        yield make.__name__[5:], *(coverage(m, study.X_test, study.y_test) for m in models)


TABLES = {
    "public": (
        "Test error over that of the training mean",
        ["set", "ridge", "PLS", "PCR", "MTOTCV", "MTOTCV / ridge", "seconds", "90% coverage"],
        public_sets,
    ),
    "curves": ("MSEE on the curve files", ["file", "sigComp", "MTOTCV", "ratio"], curve_files),
    "missing": ("Missing data", ["case", "ratio"], imputation),
    "intervals": ("Coverage of 90% intervals", ["study", "MTOT", "MTOTCV"], intervals),
    "splits": (
        "MTOTCV / ridge on other splits",
        ["set", "quarter 1", "2", "3", "4", "geometric mean"],
        other_splits,
    ),
}

if __name__ == "__main__":
    run_tables(TABLES, __doc__)
