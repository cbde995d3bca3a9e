"""
Finding the faulty runs
=======================

A moulding press records its cavity pressure, and each part's thickness is measured along its
length. ``diagnose`` says which runs are unlike the training ones, and whether the fault is in a
sensor or in the part.
"""

import numpy as np
import pandas as pd

import mtot

rng, cycle, along = np.random.default_rng(0), np.linspace(0, 1, 80), np.linspace(0, 1, 40)
peak, hold = rng.normal(1, 0.05, (2, 360, 1))
pressure = 300 * peak * np.exp(-(((cycle - 0.25) / 0.1) ** 2))
pressure += 150 * hold / (1 + np.exp(-20 * (cycle - 0.3))) + rng.normal(0, 1.5, (360, 80))
thickness = 2 + 0.8 * (peak - 1) * along + 0.5 * (hold - 1) + rng.normal(0, 0.005, (360, 40))

model = mtot.MTOTCV().fit({"pressure": pressure[:300]}, thickness[:300])

X, y = {"pressure": pressure[300:]}, thickness[300:]
X["pressure"][15, 18:24] = X["pressure"][15, 17]  # the sensor sticks
y[40, 28:33] -= 0.04  # a sink mark

report = pd.DataFrame(model.diagnose(X, y))
print(report[report["unusual"]].round(1))

# %%
# The stuck sensor of run 15 shows in its ``q_pressure``, and spoils its prediction too. Run 40 has
# only a residual, so there the part is at fault. About one usual run in a hundred is a false alarm.
# The panels on the right explain the circled run: they show where in the cycle the sensor stuck.

mtot.plot.control_chart(model, X, y, sample=15)
