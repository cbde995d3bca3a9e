"""The models that stand for those which users have saved, and all that they can be asked.

`make pin-release` runs this file with the release first on the path, and it writes the fixtures of
that release's format. What it wrote for an earlier release is never written again.
"""

import pickle

import numpy as np
import pandas as pd
import xarray as xr

from mtot import MTOT, MTOTCV, baselines
from mtot._io.fields import FORMAT
from tests.helpers import FIXTURES, curved_problem, each, rows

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
    "linear": MTOTCV(),
    "lasso": MTOT(3, 2, l1=1e-3, group_l1=1e-3, max_iter=1000),
    "robust": MTOT(3, 2, alpha=0.01, robust=True),
    "robust_nonlinear": MTOTCV(nonlinear=True, robust=True, **FEW),
    "aligned_pad": MTOT(3, 2, alpha=0.01, align="pad"),
    "aligned_stretch": MTOTCV(align="stretch", **FEW),
    "categorical_gaps": MTOTCV(missing="impute", **FEW),
    "updated": MTOT(3, 2, alpha=0.01),
    "updated_nonlinear": MTOTCV(nonlinear=True, **FEW),
}
# An updated model is stored after the first part of its stream, while some runs await their delay.
LEARNED, TO_LEARN, DELAY = range(40), range(40, 120), 3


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
    if name.startswith("robust"):
        y = y + 100 * (data["chance"][:, :1, None] < 0.1)
    if name.startswith("aligned"):
        lengths = 20 + (10 * data["chance"][:, 0]).astype(int)
        X["curve"] = [
            np.array([x[:n], x[:n] ** 2]) for x, n in zip(X["curve"], lengths, strict=True)
        ]
    if name == "categorical_gaps":
        X["curve"] = np.where(data["chance"][:, :30] < 0.1, np.nan, X["curve"])
        X["table"] = np.where(data["chance"][:, :2] > 0.9, np.nan, X["table"])
        y = np.where(data["chance"][:, 30:].reshape(y.shape) < 0.1, np.nan, y)
    if name.startswith("categorical"):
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


def stream_errors(model, data, steps, learns=True):
    """The squared error of each run of a drifting process, predicted before it is learned."""
    errors = []
    for step in steps:
        X, y = data_of("updated", data, [step % len(data["y"])])
        y = y + 0.2 * step * np.linspace(1, 2, 3)
        errors.append(np.mean((model.predict(X) - y) ** 2))
        if learns:
            model.update(X, y, DELAY)
    return np.array(errors)


def answers(model, X, y):
    """By question, as arrays of numbers or text. One that the model refuses is left out."""
    questions = {
        "predict": lambda: model.predict(X),
        "score": lambda: model.score(X, y),
        "interval": lambda: model.predict_interval(X, 0.9),
        "band": lambda: model.predict_interval(X, 0.9, band=True),
        "diagnose": lambda: list(model.diagnose(X, y).values())[:-2],
        "cause": lambda: model.diagnose(X, y, 0.5)["cause"],
        "residual_by_entry": lambda: model.diagnose(X, y, per_entry=True)["residual"],
        "outliers": lambda: np.flatnonzero(model.outliers_),
        "converged": lambda: float(model.converged_),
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
        if name.startswith("updated"):
            stream_errors(model, data, LEARNED)
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model))
        if hasattr(model, "save"):
            model.save(folder / f"{name}.npz")
        model = pickle.loads((folder / f"{name}.pickle").read_bytes())
        found = answers(model, *data_of(name, data, NEW))
        np.savez_compressed(folder / f"{name}_answers.npz", **found)
        if name.startswith("updated"):
            np.save(folder / f"{name}_later_errors.npy", stream_errors(model, data, TO_LEARN))


if __name__ == "__main__":
    write(FIXTURES / f"format{FORMAT}")
