"""
Training data with outliers
===========================

A logger writes -9999 when a sensor fails, and a few measurements are of the wrong part.
``robust=True`` finds those samples, and fits as if they were not there.
"""

import warnings

import matplotlib.pyplot as plt

import mtot

study = mtot.datasets.make_curves(200, seed=0)
X, y = study.X_train, study.y_train
X["curve1"][[11, 70], 40] = -9999
y[[25, 90, 160]] += 60

with warnings.catch_warnings(record=True) as caught:
    plain = mtot.MTOTCV().fit(X, y)
for warning in caught:
    print(f"warning: {warning.message}")

robust = mtot.MTOTCV(robust=True).fit(X, y)
print(f"set aside: {robust.outliers_.nonzero()[0]}")

# %%
# One clean test sample, under both models.

figure, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
ax.plot(study.y_test[0], ".", color="0.6", label="measured")
for name, model, colour in ("default", plain, "C1"), ("robust=True", robust, "C0"):
    print(f"test R², {name}: {model.score(study.X_test, study.y_test):.3f}")
    ax.plot(model.predict(study.X_test)[0], color=colour, label=name)
ax.set(xlabel="position", ylabel="response")
ax.legend()
