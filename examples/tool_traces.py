"""
A wafer map from tool traces
============================

An etcher logs its power and pressure until it detects the endpoint, so no two runs are as long, and
the time stamps are uneven. With ``align``, the logs go in as they are.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import mtot

rng = np.random.default_rng(0)
u, v = np.meshgrid(*[np.linspace(-1, 1, 25)] * 2)
radius = np.where(u**2 + v**2 <= 1, np.hypot(u, v), np.nan)  # NaN is off the wafer


def etch():
    """A run's log, and its depths. Late pressure etches the rim, and early power one side."""
    seconds = np.cumsum(rng.uniform(0.5, 1.5, rng.integers(70, 110)))
    phase = seconds / seconds[-1]
    waves = np.cos(np.pi * np.outer(range(4), phase))
    power, pressure = [[500], [30]] + rng.normal(0, [[10], [1]], (2, 4)) @ waves
    depth = 0.002 * seconds[-1] * power.mean() + 0.2 * (power[phase < 0.3].mean() - 500) * u
    depth += 4 * (pressure[phase > 0.7].mean() - 30) * radius**2
    log = pd.DataFrame({"power": rng.normal(power, 2), "pressure": rng.normal(pressure, 0.2)})
    return log.set_index(pd.to_timedelta(seconds, "s")), rng.normal(depth, 0.5)


logs, depths = zip(*(etch() for _ in range(200)), strict=True)
depths = np.array(depths)

model = mtot.MTOTCV(align="auto", missing="impute").fit({"log": logs[:150]}, depths[:150])
print(model.summary())
print(f"test R²: {model.score({'log': logs[150:]}, depths[150:]):.3f}")

# %%
# Five new runs, and the map of the first.

figure, axes = plt.subplot_mosaic("PPPQQQ;aabbcc", figsize=(10, 6), layout="constrained")
for log in logs[150:155]:
    for key, name in ("P", "power"), ("Q", "pressure"):
        axes[key].plot(log.index.total_seconds(), log[name])
        axes[key].set(xlabel="seconds", ylabel=name)
predicted = model.predict({"log": logs[150:]})
mtot.plot.prediction(depths[150:], predicted, ax=[axes[key] for key in "abc"])
