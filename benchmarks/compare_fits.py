"""Fits, searches and predictions against the reference and other regression libraries."""

import functools
import multiprocessing
import resource
import tracemalloc

import numpy as np
from threadpoolctl import threadpool_limits

from asv_benches.public_data import fit_default
from benchmarks.shared import (
    PUBLIC_SETS,
    STUDIES,
    load_reference,
    load_set,
    noisy_wafer,
    reference_inputs,
)
from benchmarks.timing import (
    duration,
    geometric_mean,
    in_new_process,
    peak_resident_bytes,
    race,
    summary_rows,
    timed,
)
from mtot import MTOT, MTOTCV, metrics

TIME_CAP = 60
SOLVERS = ["joint", "bcd"]


@functools.cache
def study_of(name):
    return STUDIES[name][0](seed=0)


def fit(name, study=None, **params):
    study = study or study_of(name)
    return MTOT(*STUDIES[name][1:], fit_intercept=False, **params).fit(study.X_train, study.y_train)


def error_of(model, study):
    return metrics.smspe(study.y_test, model.predict(study.X_test))


def reference_rows():
    reference, ratios = load_reference(), []
    for name, (_, *ranks) in STUDIES.items():
        study = study_of(name)
        theirs = functools.partial(
            reference.fit, reference_inputs(study.X_train), study.y_train, *ranks
        )
        contenders = {solver: functools.partial(fit, name, solver=solver) for solver in SOLVERS}
        median, fits = race(contenders | {"reference": theirs}, 2 if name == "wafer" else 8)
        ratios.append([median["reference"] / median[solver] for solver in SOLVERS])
        losses = (np.sum((study.y_train - fits[s].predict(study.X_train)) ** 2) for s in SOLVERS)
        yield (
            name,
            *map(duration, median.values()),
            *ratios[-1],
            *(f"{loss / fits['reference'][-1][-1]:.6f}" for loss in losses),
        )
    yield "geometric mean", "", "", "", *map(geometric_mean, np.transpose(ratios)), "", ""


def flat(X):
    return np.hstack([x.reshape(len(x), -1) for x in X.values()])


def cp_regressor(study, rank):
    from tensorly.regression import CPRegressor

    model = CPRegressor(rank, n_iter_max=30, random_state=0, verbose=0)
    arrange = flat if len(study.X_train) > 1 else lambda X: X["shape"]
    return lambda: model.fit(arrange(study.X_train), study.y_train), lambda: model.predict(
        arrange(study.X_test)
    )


def ikpls(study, rank):
    from ikpls.numpy import PLS

    model, y = PLS(scale_X=False, scale_Y=False), flat({"y": study.y_train})
    return lambda: model.fit(flat(study.X_train), y, rank), lambda: model.predict(
        flat(study.X_test), rank
    )


def kernel_ridge(study, rank):
    from himalaya.kernel_ridge import KernelRidge

    x, y = flat(study.X_train), flat({"y": study.y_train})
    model = KernelRidge(alpha=1e-6 * np.mean(x**2) * x.shape[1], warn=False)
    return lambda: model.fit(x, y), lambda: model.predict(flat(study.X_test))


def time_peer(peer, name, study):
    resource.setrlimit(resource.RLIMIT_DATA, (12 << 30, 12 << 30))
    # As many components as MTOT's cores have independent directions.
    model = fit(name, study)
    rank = min(model.transform(study.X_test).shape[1], int(np.prod(model.output_ranks_)), 30)
    fit_peer, predict = peer(study, rank)
    seconds = timed(fit_peer)[0]
    if seconds < 2:
        seconds = race({"peer": fit_peer}, rounds=3)[0]["peer"]
    return seconds, metrics.smspe(study.y_test, np.reshape(predict(), study.y_test.shape))


def peer_rows():
    for name in STUDIES:
        median, models = race({"mtot": functools.partial(fit, name)}, rounds=3)
        cells = [f"{duration(median['mtot'])}, {error_of(models['mtot'], study_of(name)):.3g}"]
        for peer in cp_regressor, ikpls, kernel_ridge:
            try:
                seconds, error = in_new_process(
                    time_peer, peer, name, study_of(name), timeout=TIME_CAP
                )
                cells.append(f"{seconds / median['mtot']:.3g}x, {error:.3g}")
            except multiprocessing.TimeoutError:
                cells.append(f"over {TIME_CAP} s")
            except MemoryError:
                cells.append("over 12 GiB")
        yield name, *cells


def predict_rows():
    reference, study = load_reference(), study_of("waveform")
    theirs = reference.fit(reference_inputs(study.X_train), study.y_train, *STUDIES["waveform"][1:])
    model, one = fit("waveform"), {name: x[:1] for name, x in study.X_test.items()}
    listed = reference_inputs(one)
    median, found = race(
        {"mtot": lambda: model.predict(one), "peer": lambda: reference.predict(theirs, listed)}
    )
    np.testing.assert_allclose(found["mtot"], found["peer"], atol=1e-3)
    yield (
        "one waveform sample; the reference",
        *map(duration, median.values()),
        median["peer"] / median["mtot"],
    )


def scaling_rows():
    study = study_of("wafer")
    x, y = study.X_train["shape"].astype(np.float32), study.y_train.astype(np.float32)
    single = type(study)({"shape": x}, y, study.X_test, study.y_test, study.signal_test)
    median, models = race(
        {
            "one thread": lambda: fit("wafer", n_threads=1),
            "two threads": lambda: fit("wafer", n_threads=2),
            "two threads, float32": lambda: fit("wafer", single, n_threads=2),
        },
        rounds=8,
    )
    times = list(median.values())
    for (name, model), before, seconds in zip(
        models.items(), times[:1] + times, times, strict=False
    ):
        yield name, duration(seconds), before / seconds, f"{error_of(model, study):.4f}"


def size_rows():
    study = study_of("wafer")
    tracemalloc.start()
    fit("wafer")
    share = tracemalloc.get_traced_memory()[1] / (2 * study.y_train.nbytes)
    tracemalloc.stop()
    yield "wafer [30] to 30: peak extra memory over the data's size", share
    model = MTOT(30, fit_intercept=False).fit(study.X_train, study.y_train)
    yield "wafer [30] to full rank: test SMSPE", error_of(model, study)
    x, y = np.random.default_rng(0).normal(size=(2, 60, 200_000))
    yield "60 curves of 200,000 points, ranks 10: seconds", timed(lambda: MTOT(10, 10).fit(x, y))[0]


def paper_search_rows():
    reference = load_reference()
    for name in "waveform", "jump":
        study = study_of(name)
        data = study.X_train, study.y_train
        searches = {
            s: functools.partial(MTOTCV.paper(solver=s).fit, *data) for s in ("auto", "bcd")
        }
        median, found = race(searches, 3)
        inputs = reference_inputs(study.X_train)
        seconds, errors = timed(functools.partial(reference.cross_validate, inputs, study.y_train))
        yield (
            name,
            *map(duration, [*median.values(), seconds]),
            *(seconds / ours for ours in median.values()),
            *(f"{-search.best_score_ / min(errors.values()):.5f}" for search in found.values()),
        )


def tuned(name, x, y, new):
    """Tune a linear model on the wafers, and predict new ones."""
    if name == "MTOTCV":
        return MTOTCV().fit(x, y).predict(new)
    x, y, new = (array.reshape(len(array), -1) for array in (x, y, new))
    if name == "ridge in the dual form":
        folds = np.array_split(np.arange(len(x)), 5)
        with threadpool_limits(1):  # it mixes NumPy's and SciPy's pools
            return load_reference("kernel_blend").ridge([x], y, folds, [new])
    alphas = np.logspace(-14, 0, 15)
    if name == "scikit-learn RidgeCV":
        from sklearn.linear_model import RidgeCV

        return RidgeCV(alphas).fit(x, y).predict(new)
    from himalaya.kernel_ridge import KernelRidgeCV

    shared = {"local_alpha": False}  # one penalty for all entries, as the others have
    model = KernelRidgeCV(alphas, solver_params=shared, warn=False)
    # It is given centred data, as its own centring of the kernel loses the waves to rounding; and a
    # response of unit size, as it breaks ties at an absolute size that these errors are all below.
    x_mean, y_mean, unit = x.mean(axis=0), y.mean(axis=0), y.std()
    return model.fit(x - x_mean, (y - y_mean) / unit).predict(new - x_mean) * unit + y_mean


def tune_on_wafer(name, seed):
    study = noisy_wafer(seed)
    arrays = study.X_train["shape"], study.y_train, study.X_test["shape"]
    seconds, predicted = timed(lambda: tuned(name, *arrays))
    error = metrics.smspe(study.y_test, np.reshape(predicted, study.y_test.shape))
    return seconds, error, peak_resident_bytes() / 1e9


def wafer_search_rows():
    seeds = {
        "MTOTCV": 3,
        "ridge in the dual form": 3,
        "himalaya KernelRidgeCV": 3,
        "scikit-learn RidgeCV": 1,
    }
    ours = None
    for name, count in seeds.items():
        runs = [in_new_process(tune_on_wafer, name, seed) for seed in range(count)]
        seconds, *rest = np.median(runs, axis=0)
        ours = ours or seconds
        yield name, count, duration(seconds), seconds / ours, *rest


def ridge_rows():
    from sklearn.linear_model import RidgeCV

    ratios = []
    for name in PUBLIC_SETS:
        train, _ = load_set(name)
        whole, ridge = train.filled(train), RidgeCV(np.logspace(-6, 5, 12))
        x, y = (
            np.hstack([a.reshape(len(a), -1) for a in own]) for own in (whole.X.values(), [whole.y])
        )
        ours, theirs = (lambda: fit_default(name, train)), (lambda: ridge.fit(x, y))  # noqa: B023
        median, _ = race({"mtot": ours, "ridge": theirs}, 2, 0.1)
        ratios.append([median["mtot"] / median["ridge"]])
        yield name, *map(duration, median.values()), *ratios[-1]
    for label, cell in summary_rows(ratios):
        yield label, "", "", cell


TABLES = {
    "fit": (
        "Fixed-rank fit against the reference",
        [
            *("study", "joint", "Algorithm 1", "reference", "speed-up: joint", "Algorithm 1"),
            *("training loss over the reference's: joint", "Algorithm 1"),
        ],
        reference_rows,
    ),
    "peers": (
        "Other libraries: time over mtot's, and test SMSPE",
        ["study", "mtot", "TensorLy CPRegressor", "ikpls", "himalaya KernelRidge"],
        peer_rows,
    ),
    "predict": ("Prediction", ["case; yardstick", "mtot", "yardstick", "speed-up"], predict_rows),
    "scaling": (
        "Threads and precision, on the wafer fit",
        ["case", "time", "speed-up over the row above", "test SMSPE"],
        scaling_rows,
    ),
    "size": ("Size", ["case", "figure"], size_rows),
    "paper": (
        "The paper's search against the reference",
        [
            *("study", "joint", "Algorithm 1", "reference", "speed-up: joint", "Algorithm 1"),
            *("least CV error over the reference's: joint", "Algorithm 1"),
        ],
        paper_search_rows,
    ),
    "ridge": (
        "MTOTCV() beside RidgeCV with 12 penalties",
        ["set", "MTOTCV", "RidgeCV", "ratio"],
        ridge_rows,
    ),
    "wafer": (
        "Tuned models on noisy wafers, as medians over seeds",
        ["model", "seeds", "time", "over MTOTCV's", "test SMSPE", "peak memory of the process, GB"],
        wafer_search_rows,
    ),
}
