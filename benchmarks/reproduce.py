"""The paper's four simulation tables and its wafer study, beside the published figures."""

import argparse
import warnings

import numpy as np

from benchmarks.timing import print_table
from mtot import MTOTCV, ConvergenceWarning, datasets, metrics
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


def curve_rows(seeds):
    for (n_curves, correlation), published in CURVES.items():
        draws = []
        for seed in seeds:
            study = datasets.make_curves(n_curves=n_curves, correlation=correlation, seed=seed)
            paper, default = predictions(study, [MTOTCV.paper(), MTOTCV()])
            mspe = [metrics.mspe(study.y_test, p) for p in (paper, default, study.signal_test)]
            draws.append([*mspe, *(metrics.msee(study.signal_test, p) for p in (paper, default))])
        ours = np.mean(draws, axis=0)
        cells = *published[:2], *ours[:3], published[2], *ours[3:]
        yield n_curves, correlation, *(f"{cell:.4f}" for cell in cells)


def noise_rows(make, table, tot_rank, measure, seeds):
    for noise, published in table.items():
        draws = []
        for seed in seeds:
            study = make(noise=noise, seed=seed)
            found = predictions(
                study, [PCR(), TOT(tot_rank, tol=1e-3, max_iter=50), MTOTCV.paper()]
            )
            draws.append([measure(study.y_test, p) for p in (*found, study.signal_test)])
        *ours, floor = np.mean(draws, axis=0)
        cells = [cell for pair in zip(published, ours, strict=True) for cell in pair]
        yield noise, *(f"{cell:.{4 if cell > 0 else 3}f}" for cell in (*cells, floor))


def wafer_rows(seeds):
    models = {"PCR": PCR(), "MTOT": MTOTCV.paper(), "MTOTCV()": MTOTCV()}
    draws = []
    for seed in seeds:
        study = datasets.make_wafer(seed=seed)
        draws.append([metrics.smspe(study.y_test, p) for p in predictions(study, models.values())])
    for name, ours in zip(models, np.log(draws).mean(axis=0), strict=True):
        yield name, WAFER.get(name, ""), ours


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=3, help="the paper uses 50")
    parser.add_argument("studies", nargs="*", help="any of: curves, waveform, cone, jump, wafer")
    arguments = parser.parse_args()
    seeds = range(arguments.replications)
    by_noise = [
        "noise",
        "PCR published",
        "ours",
        "TOT published",
        "ours",
        "MTOT published",
        "ours",
        "floor",
    ]
    tables = {
        "curves": (
            "Curve on curve",
            [
                *("curves", "correlation", "MSPE: sigComp published", "MTOT published", "ours"),
                *("MTOTCV()", "floor", "MSEE: MTOT published", "ours", "MTOTCV()"),
            ],
            curve_rows(seeds),
        ),
        "waveform": (
            "Waveform surface: SMSPE",
            by_noise,
            noise_rows(datasets.make_waveform, WAVEFORM, 16, metrics.smspe, seeds),
        ),
        "cone": (
            "Truncated cone: mean log SMSPE",
            by_noise,
            noise_rows(datasets.make_cone, CONE, 4, mean_log_smspe, seeds),
        ),
        "jump": (
            "Curve with a jump: SMSPE",
            by_noise,
            noise_rows(datasets.make_jump, JUMP, 40, metrics.smspe, seeds),
        ),
        "wafer": ("Wafer overlay: log SMSPE", ["method", "published", "ours"], wafer_rows(seeds)),
    }
    if not seeds or set(arguments.studies) - set(tables):
        parser.error(f"give at least one replication, and studies from: {', '.join(tables)}")
    # CP's sweeps converge slowly, so TOT runs on a fixed budget of them.
    warnings.filterwarnings("ignore", ".*max_iter=50 ", ConvergenceWarning)
    for name in arguments.studies or tables:
        print_table(*tables[name])


if __name__ == "__main__":
    main()
