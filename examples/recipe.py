"""
A recipe that meets a target profile
====================================

A furnace with five heaters grows a film. The gas depletes along the tube, so equal heaters give an
uneven film. ``invert`` finds the heaters' settings for an even one, within their limits.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import mtot

rng, tube = np.random.default_rng(0), np.linspace(0, 1, 50)
heaters = [f"heater {k}" for k in range(1, 6)]
reach = np.exp(-(((tube - np.linspace(0, 1, 5)[:, None]) / 0.25) ** 2))


def grow(recipes):
    heat = recipes[heaters].to_numpy() @ (reach / reach.sum(axis=0))
    gas = np.exp(-6 * tube / recipes[["flow"]].to_numpy())
    return rng.normal(110 * gas * np.exp((heat - 600) / 60), 0.3)


recipes = pd.DataFrame(rng.normal(600, 6, (150, 5)), columns=heaters)
recipes["flow"] = rng.normal(30, 2, 150)
model = mtot.MTOTCV(nonlinear=True).fit(recipes, grow(recipes))

usual = pd.DataFrame([[600.0] * 5 + [29.0]], columns=recipes.columns)
plan = model.invert(usual, vary=heaters, target=100.0, bounds=(590, 610))
print(plan.round(1))

# %%
# The plan is tried on the process itself.

figure, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
ax.plot(tube, grow(usual)[0], ".", color="0.6", label="usual recipe")
ax.plot(tube, grow(plan)[0], ".", label="planned recipe")
low, high = model.predict_interval(plan, level=0.9)
ax.fill_between(tube, low[0], high[0], alpha=0.25, lw=0, label="its 90% interval")
ax.axhline(100, color="k", linestyle=":", label="target")
ax.set(xlabel="position along the tube", ylabel="thickness (nm)")
ax.legend()
