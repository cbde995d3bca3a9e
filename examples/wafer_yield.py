"""
From wafers to a yield, its cause, and an exported model
========================================================

An etch tool's traces predict each wafer's map of remaining film. Joint draws of the maps give the
yield of a lot that was never measured, the importances say where to look for the cause, and the
model is exported for the tool's own controller.
"""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from onnx.reference import ReferenceEvaluator

import mtot

rng, sensors = np.random.default_rng(0), ["power", "pressure", "gas flow", "chuck temperature"]
u, v = np.meshgrid(*[np.linspace(-1, 1, 15)] * 2)
radius = np.where(np.hypot(u, v) <= 1, np.hypot(u, v), np.nan)  # NaN is off the wafer


def etch(n):
    """A surge of gas from 30 to 40 s thins the rim. No sensor sees each wafer's offset and tilt."""
    traces = rng.normal(size=(n, 4, 6)).repeat(10, axis=2) + 0.3 * rng.normal(size=(n, 4, 60))
    wear = rng.uniform(-1, 1, n)
    effects = [traces[:, 2, 30:40].mean(1), traces[:, 0].mean(1) + wear, *rng.normal(size=(3, n))]
    patterns = [-1.2 * radius**2, -0.6 + 0 * radius, 0.5 + 0 * radius, 0.4 * u, 0.4 * v]
    film = 100 + np.tensordot(np.transpose(effects), patterns, 1) + rng.normal(0, 0.1, (n, 15, 15))
    coordinates = {"wafer": np.arange(n), "sensor": sensors, "second": np.arange(60)}
    return {"traces": xr.DataArray(traces, coordinates), "wear": wear}, film


(X, film), (lot, true_film) = etch(1000), etch(300)
model = mtot.MTOTCV(missing="impute").fit(X, film)

# %%
# A wafer is good if every site is within 100 ± 2.5 nm. The predicted maps lack the errors, so they
# promise too much. Each draw of the whole lot has a yield. Their spread is that of chance, and
# leaves out any error of the model that all the wafers share.


def is_good(maps):
    return np.nanmax(abs(maps - 100), axis=(-2, -1)) < 2.5


good = is_good(model.sample(lot, 200, random_state=0))  # (300 wafers, 200 draws)
low, high = np.quantile(good.mean(axis=0), [0.05, 0.95])
print(f"yield of the predicted maps: {is_good(model.predict(lot)).mean():.3f}")
print(f"yield of the draws: {good.mean():.3f}, or from {low:.3f} to {high:.3f}")
print(f"true yield: {is_good(true_film).mean():.3f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
left.hist(1 - good.mean(axis=1), 20)
left.set(xlabel="chance of being out of specification", ylabel="wafers")
doubtful = abs(good.mean(axis=1) - 0.5).argmin()
figure.colorbar(right.imshow(model.predict(lot)[doubtful]), label="film (nm)")
right.set(title="The wafer most worth measuring", xticks=[], yticks=[])

# %%
# Which sensor, and which ten seconds, explain how the maps vary?

figure = mtot.plot.importance(model, lot, by={"traces": (1, 10)})

# %%
# The exported graph needs no mtot. Here ONNX's own evaluator runs it; a controller would use
# onnxruntime, on the file that ``model.to_onnx("etch.onnx")`` writes.

arrays = {name: np.asarray(values) for name, values in lot.items()}
[exported] = ReferenceEvaluator(model.to_onnx()).run(None, arrays)
print(f"largest difference from predict: {np.nanmax(abs(exported - model.predict(lot))):.0e} nm")
