"""
Overlay error from a wafer's shape
==================================

An image is predicted from an image: 500 noisy wafers of 100 x 200 points, on a polar grid. The
bow is 10,000 times as high as the ripples that cause the error, and the search must see past it.
"""

import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from mtot import MTOTCV, datasets, metrics

# Both are measured with noise: 0.3 of the overlay's deviation, and 1e-5 of the shape's.
study, rng = datasets.make_wafer(noise=1e-6, seed=0), np.random.default_rng(1)
noise = 1e-5 * study.X_train["shape"].std()
for X in study.X_train, study.X_test:
    X["shape"] += rng.normal(0, noise, X["shape"].shape)

start = time.perf_counter()
model = MTOTCV().fit(study.X_train, study.y_train)
seconds = time.perf_counter() - start
predicted = model.predict(study.X_test)

print(model.summary())
print(f"search and fit: {seconds:.1f} s")
print(f"test SMSPE: {metrics.smspe(study.y_test, predicted):.3f}")
print(f"that of the noise alone: {metrics.smspe(study.y_test, study.signal_test):.3f}")

# %%
# Ripples as short as 2 mm are finer than the grid at the rim, so an image of them is mostly moiré.
# This shows part of one ring instead.

ring, arc = 20, slice(0, 60)
angles = np.linspace(0, 360, 200, endpoint=False)[arc]
shape = study.X_test["shape"][0, ring, arc]
bow = np.polynomial.Polynomial.fit(angles, shape, 8)(angles)

figure, (top, bottom) = plt.subplots(2, figsize=(9, 5), sharex=True, layout="constrained")
top.plot(angles, 1e6 * (shape - bow), color="C2")
top.set(title="One ring of a test wafer, 31 mm from its centre", ylabel="shape less bow (nm)")
bottom.plot(angles, 1e6 * study.y_test[0, ring, arc], ".", color="0.4", label="measured")
bottom.plot(angles, 1e6 * predicted[0, ring, arc], label="predicted")
bottom.set(xlabel="angle (degrees)", ylabel="overlay error in x (slope x 10⁶)")
bottom.legend()

if len(sys.argv) > 1:  # as in `make demo`
    Path(sys.argv[1]).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(sys.argv[1], dpi=100, bbox_inches="tight")
    print(f"wrote {sys.argv[1]}")
