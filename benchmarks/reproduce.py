"""The paper's simulation tables and wafer study by Algorithm 1, beside the published figures."""

import argparse
import functools
import multiprocessing
import warnings

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.timing import duration, print_table, timed
from mtot import MTOTCV, ConvergenceWarning, datasets, metrics
from mtot._machine import usable_cpus
from mtot.baselines import PCR, TOT

# Published by Gahrooei, Yan, Paynabar and Shi. By (curves, correlation): MSPE of sigComp, then
# MSPE and MSEE of MTOT.
CURVES = {
    (1, 0.0): (0.7155, 0.1039, 0.0025),
    (3, 0.0): (0.2052, 0.1282, 0.0286),
    (3, 0.5): (0.2086, 0.1159, 0.0140),
    (6, 0.0): (0.1052, 0.1051, 0.0053),
    (6, 0.5): (0.1104, 0.1121, 0.0141),
}
# By noise: the errors of PCR, TOT and MTOT.
WAVEFORM = {
    0.1: (0.0057, 0.0046, 0.0044),
    0.2: (0.0199, 0.0170, 0.0170),
    0.3: (0.0455, 0.0399, 0.0395),
    0.4: (0.0773, 0.0678, 0.0673),
    0.5: (0.1186, 0.1036, 0.1032),
    0.6: (0.1670, 0.1456, 0.1454),
}
CONE = {
    0.01: (-5.555, -5.249, -8.095),
    0.02: (-5.509, -5.197, -7.629),
    0.03: (-5.441, -5.127, -7.215),
    0.04: (-5.360, -5.048, -6.856),
    0.05: (-5.269, -4.963, -6.543),
    0.06: (-5.173, -4.875, -6.266),
}
JUMP = {
    0.1: (0.0255, 0.0250, 0.0230),
    0.15: (0.0503, 0.0510, 0.0496),
    0.2: (0.0851, 0.0862, 0.0848),
    0.25: (0.1260, 0.1271, 0.1255),
    0.3: (0.1730, 0.1734, 0.1725),
    0.35: (0.2305, 0.2333, 0.2230),
}
WAFER = {"PCR": -7.56, "MTOT": -8.33}


def mean_log_smspe(y_true, y_pred):
    """The cone table's measure: the logarithm is taken of each cone's own error."""
    pairs = zip(y_true[:, None], y_pred[:, None], strict=True)
    return np.mean([np.log(metrics.smspe(*pair)) for pair in pairs])


def predictions(study, models):
    for model in models:
        yield model.fit(study.X_train, study.y_train).predict(study.X_test)


def algorithm_1():
    return MTOTCV.paper(solver="bcd")


def on_one_thread():
    threadpool_limits(1)
    # TOT runs on a fixed budget of sweeps, as CP's converge slowly; and so does Algorithm 1.
    warnings.simplefilter("ignore", ConvergenceWarning)


def mean_and_deviation(draws):
    """For each column of the replications, a cell like the paper's."""
    for column in np.transpose(draws):
        digits = 4 if column.mean() > 0 else 3
        yield f"{column.mean():.{digits}f} ({column.std(ddof=1):.{digits}f})"


def curve_draw(n_curves, correlation, seed):
    study, model = (
        datasets.make_curves(n_curves=n_curves, correlation=correlation, seed=seed),
        algorithm_1(),
    )
    paper, default = predictions(study, [model, MTOTCV()])
    mspe = [metrics.mspe(study.y_test, p) for p in (paper, default, study.signal_test)]
    return [*mspe, *(metrics.msee(study.signal_test, p) for p in (paper, default))], model.search_


def curve_rows(replicate):
    for setting, published in CURVES.items():
        draws, searches = zip(*replicate(functools.partial(curve_draw, *setting)), strict=True)
        ours, theirs = list(mean_and_deviation(draws)), [f"{cell:.4f}" for cell in published]
        yield *setting, " and ".join(set(searches)), *theirs[:2], *ours[:3], theirs[2], *ours[3:]


def noise_draw(make, tot_rank, measure, noise, seed):
    study, model = make(noise=noise, seed=seed), algorithm_1()
    found = predictions(study, [PCR(), TOT(tot_rank, tol=1e-3, max_iter=50), model])
    return [measure(study.y_test, p) for p in (*found, study.signal_test)], model.search_


def noise_rows(table, make, tot_rank, measure, replicate):
    for noise, published in table.items():
        draw = functools.partial(noise_draw, make, tot_rank, measure, noise)
        draws, searches = zip(*replicate(draw), strict=True)
        *ours, floor = mean_and_deviation(draws)
        theirs = (f"{cell:.{4 if cell > 0 else 3}f}" for cell in published)
        cells = [cell for pair in zip(theirs, ours, strict=True) for cell in pair]
        yield noise, " and ".join(set(searches)), *cells, floor


def wafer_draw(seed):
    study = datasets.make_wafer(seed=seed)
    found = predictions(study, [PCR(), algorithm_1(), MTOTCV()])
    return [np.log(metrics.smspe(study.y_test, predicted)) for predicted in found]


def wafer_rows(replicate):
    cells = mean_and_deviation(replicate(wafer_draw))
    for name, ours in zip(["PCR", "MTOT", "MTOTCV()"], cells, strict=True):
        yield name, WAFER.get(name, ""), ours


BY_NOISE = ["noise", "search"]
BY_NOISE += ["PCR published", "ours", "TOT published", "ours", "MTOT published", "ours", "floor"]
# Title, header, rows, and replications: the paper's 50 if that takes two cores under ten minutes.
TABLES = {
    "curves": (
        "Curve on curve",
        [
            *("curves", "correlation", "search", "MSPE: sigComp published", "MTOT published"),
            *("ours", "MTOTCV()", "floor", "MSEE: MTOT published", "ours", "MTOTCV()"),
        ],
        curve_rows,
        50,
    ),
    "waveform": (
        "Waveform surface: SMSPE",
        BY_NOISE,
        functools.partial(noise_rows, WAVEFORM, datasets.make_waveform, 16, metrics.smspe),
        50,
    ),
    "cone": (
        "Truncated cone: mean log SMSPE",
        BY_NOISE,
        functools.partial(noise_rows, CONE, datasets.make_cone, 4, mean_log_smspe),
        10,
    ),
    "jump": (
        "Curve with a jump: SMSPE",
        BY_NOISE,
        functools.partial(noise_rows, JUMP, datasets.make_jump, 40, metrics.smspe),
        50,
    ),
    "wafer": ("Wafer overlay: log SMSPE", ["method", "published", "ours"], wafer_rows, 4),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, help="of every table; the paper uses 50")
    parser.add_argument("studies", nargs="*", help=f"any of: {', '.join(TABLES)}")
    arguments = parser.parse_args()
    if set(arguments.studies) - set(TABLES):
        parser.error(f"give studies from: {', '.join(TABLES)}")
    if arguments.replications is not None and arguments.replications < 2:
        parser.error("a standard deviation needs at least two replications")
    with multiprocessing.get_context("spawn").Pool(usable_cpus(), on_one_thread) as pool:
        for name in arguments.studies or TABLES:
            title, header, rows, count = TABLES[name]
            count = arguments.replications or count
            replicate = functools.partial(pool.map, iterable=range(count), chunksize=1)
            seconds, _ = timed(functools.partial(print_table, title, header, rows(replicate)))
            print(f"\n{count} replications, in {duration(seconds)}.", flush=True)


if __name__ == "__main__":
    main()
