"""MTOTCV, linear and not, against tuned ridge, PLS and kernel ridge, and against sigComp."""

import numpy as np
from sklearn.model_selection import GroupKFold, KFold

from asv_benches.public_data import fit_default, squared_error
from benchmarks import peers
from benchmarks.shared import (
    CURVE_FILES,
    PUBLIC_SETS,
    SETS_WITH_NAN,
    STUDIES,
    DataSet,
    load_reference,
    load_set,
    noisy_wafer,
)
from benchmarks.timing import geometric_mean, run_tables, summary_rows
from mtot import MTOT, MTOTCV, datasets, metrics

# The R package FRegSigCom 0.3.0 at its defaults, as recorded with the data files.
SIGCOMP_MSEE = {"curves_p1": 0.00217, "curves_p3": 0.00188, "curves_p6": 0.00178}


def public_sets():
    reference, table = load_reference("kernel_blend"), []
    for name in PUBLIC_SETS:
        train, test = load_set(name)
        null, pls = (
            peers.tuned_error(path, train, test) for path in (peers.mean_path, peers.pls_path)
        )
        ridge, rbf = (
            peers.reference_error(method, train, test)
            for method in (reference.ridge, reference.rbf_kernel_ridge)
        )
        model = fit_default(name, train, nonlinear=True)
        linear, whole = squared_error(model.linear_, test), squared_error(model, test)
        table.append([pls / ridge, rbf / ridge, linear / ridge, whole / ridge, whole / rbf])
        yield name, f"{ridge / null:.4g}", *(f"{v:.3f}" for v in table[-1])
    for label, *cells in summary_rows(table):
        yield label, "", *cells


def estimates():
    table = []
    for name in PUBLIC_SETS:
        train, _ = load_set(name)
        splitter = KFold(5) if train.groups is None else GroupKFold(5)
        splits = list(splitter.split(train.y, groups=train.groups))
        search, squares = fit_default(name, train, cv=splits), []
        for fit, held in splits:
            model = MTOT(**search.best_params_).fit(train[fit].X, train.y[fit])
            squares.append((model.predict(train[held].X) - train.y[held]) ** 2)
        ratio = -search.best_score_ / np.nanmean(np.concatenate(squares), dtype=float)
        table.append([ratio, max(ratio, 1 / ratio)])
        yield name, *(f"{value:.3f}" for value in table[-1])
    yield from summary_rows(table)


def studies():
    for name, (make, *_) in STUDIES.items():
        ratios = []
        for seed in range(3):
            study = noisy_wafer(seed) if name == "wafer" else make(seed=seed)
            model = MTOTCV(nonlinear=True).fit(study.X_train, study.y_train)
            errors = [
                metrics.mspe(study.y_test, m.predict(study.X_test)) for m in (model, model.linear_)
            ]
            ratios.append(errors[0] / errors[1])
        yield name, f"{np.median(ratios):.3f}", f"{max(ratios):.3f}"


def curve_files():
    ratios = []
    for name in CURVE_FILES:
        train, test = load_set(name)
        error = metrics.msee(test.y, fit_default(name, train).predict(test.X))
        ratios.append(error / SIGCOMP_MSEE[name])
        yield name, SIGCOMP_MSEE[name], error, ratios[-1]
    yield "geometric mean", "", "", geometric_mean(ratios)


def imputation():
    for name in SETS_WITH_NAN:
        train, test = load_set(name)
        whole, X_test = train.filled(train), test.filled(train).X
        by_means = MTOTCV().fit(whole.X, whole.y, groups=train.groups)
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


TABLES = {
    "public": (
        "Ridge's test error over the training mean's, and the others' over ridge's",
        ["set", "ridge", "PLS", "RBF", "default", "nonlinear", "nonlinear / RBF"],
        public_sets,
    ),
    "estimates": (
        "The winner's error in cv_results_ over that of refits on the same splits",
        ["set", "ratio", "factor either way"],
        estimates,
    ),
    "studies": (
        "Test error with nonlinear=True over that without, on three seeds",
        ["study", "median", "worst"],
        studies,
    ),
    "curves": ("MSEE on the curve files", ["file", "sigComp", "MTOTCV", "ratio"], curve_files),
    "missing": ("Missing data", ["case", "ratio"], imputation),
}

if __name__ == "__main__":
    run_tables(TABLES, __doc__)
