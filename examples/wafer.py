"""Predict a wafer's overlay error from its shape, on 500 noisy training images of 100 x 200."""

import sys
import time
from pathlib import Path

import numpy as np

from mtot import MTOTCV, datasets, metrics, plot

# Both are measured with noise: 0.3 of the overlay's spread, and 1e-5 of the shape's.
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

picture = Path(sys.argv[1] if len(sys.argv) > 1 else "wafer.png")
picture.parent.mkdir(parents=True, exist_ok=True)
figure = plot.prediction(study.y_test * 1e6, predicted * 1e6, polar=True)
figure.suptitle("Overlay error in x on a test wafer (slope x 10⁶)")
figure.savefig(picture, dpi=80)
print(f"wrote {picture}")
