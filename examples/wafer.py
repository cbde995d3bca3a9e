"""Predict a wafer's overlay error from its shape, on 500 training images of 100 x 200."""

import sys
import time
from pathlib import Path

from mtot import MTOTCV, datasets, metrics, plot

study = datasets.make_wafer(seed=0)

start = time.perf_counter()
model = MTOTCV().fit(study.X_train, study.y_train)
seconds = time.perf_counter() - start
predicted = model.predict(study.X_test)

print(model.summary())
print(f"search and fit: {seconds:.1f} s")
print(f"test SMSPE: {metrics.smspe(study.y_test, predicted):.1e}")

picture = Path(sys.argv[1] if len(sys.argv) > 1 else "wafer.png")
picture.parent.mkdir(parents=True, exist_ok=True)
figure = plot.prediction(study.y_test * 1e6, predicted * 1e6, polar=True)
figure.suptitle("Overlay error in x on a test wafer (slope x 10⁶)")
figure.savefig(picture, dpi=80)
print(f"wrote {picture}")
