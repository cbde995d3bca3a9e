"""This checkout against an earlier release, each in a process of its own, timed in turns.

`make compare-release` builds the release, and names its folder in $MTOT_RELEASE.
"""

import functools
import multiprocessing
import os
import sys
from pathlib import Path

import numpy as np

import mtot
from asv_benches import cases
from benchmarks.accuracy import fit_default, squared_error
from benchmarks.shared import HISTORIES, PUBLIC_SETS, STUDIES, load_set, noisy_wafer
from benchmarks.timing import duration, geometric_mean, peak_resident_bytes, run_tables, timed
from benchmarks.trust import interval_figures
from mtot import MTOT, MTOTCV, datasets, metrics, tensor

SHAPES = [(500, 100, 200), (200, 40, 40, 40), (499, 101, 197), (211, 37, 43, 39)]


@functools.cache
def workers():
    """The release's process, and then this checkout's."""
    release, pools = os.path.abspath(os.environ["MTOT_RELEASE"]), []
    for path in [release, *sys.path], sys.path:
        sys.path, usual = path, sys.path
        pools.append(multiprocessing.get_context("spawn").Pool(1))
        sys.path = usual
    assert [pool.apply(location).startswith(release) for pool in pools] == [True, False]
    return pools


def location():
    return mtot.__file__


def starting_on(core, case, arguments):
    """A process tends to stay on its core, and cores of a shared machine differ by half."""
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, [cores[core % len(cores)]])
        os.sched_setaffinity(0, cores)
    return case(*arguments)


def each_turn(case, *arguments, rounds=1):
    """What `case` returns in each round, for the release and then for this checkout."""
    return np.array(
        [
            [pool.apply(starting_on, (core, case, arguments)) for pool in workers()]
            for core in range(rounds)
        ]
    )


def in_turns(case, *arguments, rounds=1):
    """For the release and for this checkout, the median of each number that `case` returns."""
    return np.median(each_turn(case, *arguments, rounds=rounds), axis=0)


def speed_up(case, *arguments, rounds):
    """The two median times, and the median of each round's ratio, which drift cancels from."""
    old, new = each_turn(case, *arguments, rounds=rounds)[:, :, 0].T
    return np.median(old), np.median(new), np.median(old / new)


def typical_seconds(function, budget=0.15):
    times = [timed(function)[0] for _ in range(2)]
    while sum(times) < budget:
        times.append(timed(function)[0])
    return np.median(times[1:])


def search_case(name, nonlinear):
    train, test = load_set(name)
    seconds, model = timed(lambda: fit_default(name, train, nonlinear=nonlinear))
    return seconds, squared_error(model, test)


def search_rows(nonlinear):
    times, errors = [], []
    for name in PUBLIC_SETS + [f"process/{name}" for name in HISTORIES if nonlinear]:
        old, new = in_turns(search_case, name, nonlinear)
        if old[0] < 1.5:  # the first run of a process is slow, and short runs are noisy
            old, new = in_turns(search_case, name, nonlinear, rounds=5 if old[0] < 0.5 else 3)
        times.append((old[0], new[0]))
        errors.append(new[1] / old[1])
        yield name, *map(duration, times[-1]), old[0] / new[0], f"{errors[-1]:.3f}"
    speedup, totals = geometric_mean(a / b for a, b in times), np.sum(times, axis=0)
    yield "geometric mean", "", "", speedup, f"{geometric_mean(errors):.4f}"
    yield "all", *map(duration, totals), totals[0] / totals[1], ""


def interval_rows():
    old, new = np.transpose([in_turns(interval_figures, name) for name in PUBLIC_SETS], (1, 2, 0))
    for label, k in ("default", 0), ("nonlinear", 2):
        distances = (abs(found[k] - 0.9).mean() for found in (old, new))
        yield label, *distances, f"{geometric_mean(new[k + 1] / old[k + 1]):.3f}"


def forget_peak_memory():
    Path("/proc/self/clear_refs").write_text("5")


def wafer_case(seed, noisy):
    forget_peak_memory()
    study = noisy_wafer(seed) if noisy else datasets.make_wafer(seed=seed)
    seconds, model = timed(lambda: MTOTCV().fit(study.X_train, study.y_train))
    return seconds, metrics.smspe(study.y_test, model.predict(study.X_test)), peak_resident_bytes()


def scalars_case(seed):
    forget_peak_memory()
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(1500, 200))
    y = x[:, :20] @ rng.normal(size=(20, 30)) + rng.normal(size=(1500, 30))
    train, test = ({f"x{j}": part[:, j] for j in range(200)} for part in (x[:500], x[500:]))
    seconds, model = timed(lambda: MTOTCV().fit(train, y[:500]))
    return seconds, metrics.smspe(y[500:], model.predict(test)), peak_resident_bytes()


def hard_rows():
    for label, case, *rest in (
        ("noisy wafers", wafer_case, True),
        ("200 named scalars", scalars_case),
    ):
        old, new = np.transpose([in_turns(case, seed, *rest) for seed in range(3)], (1, 2, 0))
        times = (duration(np.median(found[0])) for found in (old, new))
        yield (
            label,
            *times,
            np.median(old[0] / new[0]),
            *(f"{r:.3f}" for r in np.median(new / old, axis=1)[1:]),
        )


def clean_wafer_rows():
    seconds, errors, _ = np.transpose([wafer_case(seed, False) for seed in range(10)])
    for label, summary in ("median", np.median), ("largest", np.max):
        yield label, duration(summary(seconds)), summary(errors)


@functools.lru_cache(1)
def random_tensor(shape, dtype):
    return np.random.default_rng(0).random(shape, dtype)


def kernel_case(kernel, shape, dtype, mode):
    t = random_tensor(shape, dtype)
    matrix = np.ones((shape[mode] // 4, shape[mode]), dtype)
    arguments = (t, mode) if kernel == "mode_gram" else (t, matrix, mode)
    return (typical_seconds(lambda: getattr(tensor, kernel)(*arguments), 0.08),)


def kernel_rows():
    ratios = {"mode_gram": [], "mode_product": []}
    for dtype in "float64", "float32":
        for shape in SHAPES:
            cells = []
            for kernel, found in ratios.items():
                own = [
                    speed_up(kernel_case, kernel, shape, dtype, mode, rounds=10)[2]
                    for mode in range(1, len(shape))
                ]
                found += own
                cells.append(", ".join(f"{ratio:.2f}" for ratio in own))
            yield " x ".join(map(str, shape)), dtype, *cells
    yield "geometric mean", "", *map(geometric_mean, ratios.values())


@functools.lru_cache(1)
def study_of(name):
    return STUDIES[name][0](seed=0)


def fit_case(name):
    if name == "tiny":
        x = np.random.default_rng(0).normal(size=(20, 4, 3))
        return (typical_seconds(lambda: MTOT(2, 2).fit(x, x)),)
    study, model = study_of(name), MTOT(*STUDIES[name][1:], fit_intercept=False)
    return (typical_seconds(lambda: model.fit(study.X_train, study.y_train)),)


def answers_case(name):
    study = study_of(name)
    model = MTOT(*STUDIES[name][1:]).fit(study.X_train, study.y_train)
    return model.predict_interval({key: x[:20] for key, x in study.X_test.items()})


def answer_rows():
    for name in STUDIES:
        old, new = each_turn(answers_case, name)[0]
        yield name, abs(new - old).max() / abs(old).max()


def fit_rows():
    ratios = []
    for name in *STUDIES, "tiny":
        old, new, ratio = speed_up(fit_case, name, rounds=20)
        if name == "tiny":
            yield "geometric mean", "", "", geometric_mean(ratios)
        ratios.append(ratio)
        yield name, duration(old), duration(new), ratio


def call_case(make, *arguments):
    return (typical_seconds(make(*arguments)),)


def production_rows():
    calls = [(f"{m}: {c}", cases.one_sample, m, c) for m in cases.MODELS for c in cases.CALLS]
    calls += [(f"intervals, {s:.0%} missing", cases.intervals_with_gaps, s) for s in (0, 0.1)]
    calls += [(f"500 wafers on {n} thread(s)", cases.wafer_batch, n) for n in (1, 2)]
    calls += [("500 wafers on 2 threads, with out=", cases.wafer_batch, 2, True)]
    for label, *case in calls:
        old, new, ratio = speed_up(call_case, *case, rounds=5)
        yield label, duration(old), duration(new), ratio


def growth_case(make, size):
    X, y = make(size)
    return (timed(lambda: MTOTCV().fit(X, y))[0],)


def growth_rows():
    for name, (make, sizes) in cases.GROWING.items():
        for size in sizes:
            old, new, ratio = speed_up(growth_case, make, size, rounds=1)
            yield f"{size:,} {name}", duration(old), duration(new), ratio


TABLES = {
    **{
        key: (
            f"MTOTCV(nonlinear={nonlinear}) on the public sets",
            ["set", "release", "now", "speed-up", "test error over the release's"],
            functools.partial(search_rows, nonlinear),
        )
        for key, nonlinear in (("search", False), ("nonlinear", True))
    },
    "intervals": (
        "90% intervals on the public sets: mean distance from 0.9, and width",
        ["model", "release", "now", "width over the release's"],
        interval_rows,
    ),
    "hard": (
        "MTOTCV(), as medians over three seeds",
        ["case", "release", "now", "speed-up", "test error", "peak memory, over the release's"],
        hard_rows,
    ),
    "clean": ("Ten draws of noise-free wafers", ["", "time", "test SMSPE"], clean_wafer_rows),
    "kernels": (
        "Speed-up along each mode",
        ["shape", "type", "mode_gram", "mode_product"],
        kernel_rows,
    ),
    "answers": ("Fixed-rank intervals", ["study", "largest relative difference"], answer_rows),
    "production": ("Calls in production", ["call", "release", "now", "speed-up"], production_rows),
    "growth": ("MTOTCV() on more data", ["size", "release", "now", "speed-up"], growth_rows),
    "fit": ("Fixed-rank fits", ["study", "release", "now", "speed-up"], fit_rows),
}

if __name__ == "__main__":
    try:
        run_tables(TABLES, __doc__)
    finally:
        for pool in workers():
            pool.terminate()
