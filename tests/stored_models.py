"""The models that stand for those which users have saved, and all that they can be asked.

To pin a release, run this file with that release first on the path:

    PYTHONPATH=build/release-COMMIT/site:. python tests/stored_models.py tests/fixtures/formatN

What it wrote for an earlier release is never written again.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from mtot import MTOT, MTOTCV, baselines
from tests.helpers import curved_problem, each, rows

TRAIN, NEW = slice(48), slice(48, None)
FEW = {"input_ranks": [None, 2], "alphas": [0.01, 1], "input_smoothing": 0, "smoothing": [0, 1]}
ESTIMATORS = {
    "scaled": MTOT(3, 2, alpha=0.01, scale_inputs=True, scale_output=1),
    "float32": MTOT(3, 2),
    "categorical": MTOTCV(**FEW),
    "labelled": MTOT(3, 2),
    "gaps": MTOT(3, 2, missing="impute"),
    "gaps_search": MTOTCV(missing="impute", **FEW),
    "gaps_nonlinear": MTOTCV(nonlinear=True, missing="impute", scale_output=True, **FEW),
    "nonlinear_alone": MTOTCV(nonlinear=True, average=False, **FEW),
    "three_samples": MTOTCV(**FEW),
    "pcr": baselines.PCR(),
}


def draw_data():
    X, y = curved_problem(54, (4, 3))
    rng = np.random.default_rng(0)
    return X | {"y": y, "tool": rng.integers(3, size=54), "chance": rng.random((54, 42))}


def data_of(name, data, part):
    """The inputs and the response of that model, in the containers that it was fitted on."""
    data = rows(data, slice(3) if name == "three_samples" and part == TRAIN else part)
    X, y = {key: data[key] for key in ("curve", "table", "idle")}, data["y"]
    if name == "float32":
        return each(np.float32, X), np.float32(y)
    if name == "categorical":
        X["table"] = pd.DataFrame(X["table"], columns=["pressure", "speed"])
        X["table"]["tool"] = np.array(["etch", "polish", "rinse"])[data["tool"]]
        X["idle"] = pd.Series(pd.Categorical.from_codes(data["tool"] % 2, [10, 20]))
        return X, pd.DataFrame(y[:, 0] + data["tool"][:, None], columns=["a", "b", "c"])
    if name == "labelled":
        X["curve"] = xr.DataArray(X["curve"], {"nm": np.arange(30) * 2.5}, ("sample", "nm"))
        days = np.datetime64("2025-01-01", "ns") + np.arange(4) * np.timedelta64(1, "D")
        y = xr.DataArray(y, {"day": days, "site": list("abc")}, ("sample", "day", "site"), "film")
    if name.startswith("gaps"):
        X["curve"] = np.where(data["chance"][:, :30] < 0.1, np.nan, X["curve"])
        y = np.where(data["chance"][:, 30:].reshape(y.shape) < 0.1, np.nan, y)
        X["curve"][:, 4] = y[:, 1, 1] = np.nan
    return X, y


def answers(model, X, y):
    """By question, as arrays of numbers or text. One that the model refuses is left out."""
    questions = {
        "predict": lambda: model.predict(X),
        "score": lambda: model.score(X, y),
        "interval": lambda: model.predict_interval(X, 0.9),
        "band": lambda: model.predict_interval(X, 0.9, band=True),
        "diagnose": lambda: list(model.diagnose(X, y).values())[:-2],
        "transform": lambda: model.transform(X),
        "contributions": lambda: list(model.contributions(X).values()),
        "coef": lambda: model.coef_,
        "core": lambda: model.cores_["curve"],
        "intercept": lambda: model.intercept_,
        "loss_curve": lambda: model.loss_curve_,
        "cv_errors": lambda: model.cv_results_["mean_error"],
        "best_alpha": lambda: model.best_params_["alpha"],
        "linear": lambda: model.linear_.predict(X),
        "linear_interval": lambda: model.linear_.predict_interval(X, 0.9),
        "labels": lambda: last_labels(model.predict(X, labels=True)),
        "features": lambda: list(model.get_feature_names_out()),
    }
    found = {}
    for question, ask in questions.items():
        try:
            found[question] = np.asarray(ask())
        except (AttributeError, TypeError, ValueError):
            continue
    return found


def last_labels(predicted):
    return list(predicted.columns if hasattr(predicted, "columns") else predicted["site"].values)


def write(folder):
    folder.mkdir()
    data = draw_data()
    np.savez_compressed(folder / "data.npz", **data)
    for name, model in ESTIMATORS.items():
        model.fit(*data_of(name, data, TRAIN))
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model))
        if hasattr(model, "save"):
            model.save(folder / f"{name}.npz")
        found = answers(model, *data_of(name, data, NEW))
        np.savez_compressed(folder / f"{name}_answers.npz", **found)


if __name__ == "__main__":
    write(Path(sys.argv[1]))
