"""
Run-to-run control of a scanner
===============================

Each wafer's shape causes an overlay error, which twelve corrections can mostly cancel. The scanner
drifts, and half-way it is serviced. ``invert`` chooses the corrections, and ``update`` learns from
what is then measured.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from mtot import MTOTCV, datasets

study = datasets.make_lithography(seed=0)
model = MTOTCV().fit(study.X_train, study.y_train)

# Feeding forward alone needs no measurement, so all the wafers can be planned at once.
planned = model.invert(study.X_test, "corrections", target=0.0, bounds=(-25, 25))
fed_forward = study.expose(slice(None), planned["corrections"])

with_updates = []
for run in range(len(study.y_test)):
    wafer = {name: x[[run]] for name, x in study.X_test.items()}
    wafer = model.invert(wafer, "corrections", target=0.0, bounds=(-25, 25))
    overlay = study.expose([run], wafer["corrections"])
    model.update(wafer, overlay)
    with_updates.append(overlay[0])
print(model.summary())

# %%
# Feeding forward removes what the shape causes. Only the updates remove the drift too.

policies = {
    "uncorrected": study.y_test,
    "fed forward": fed_forward,
    "fed forward, with updates": np.array(with_updates),
}
figure, axes = plt.subplot_mosaic([list(policies), ["runs"] * 3], figsize=(10, 6.5))
for (name, overlay), colour in zip(policies.items(), ["0.5", "C1", "C0"], strict=True):
    by_run = np.sqrt(np.mean(overlay**2, axis=(1, 2, 3)))
    print(f"{name}: {np.sqrt(np.mean(by_run**2)):.2f} nm")
    axes["runs"].plot(by_run, color=colour, label=name)
    arrows = axes[name].quiver(*overlay[-1, ::2, ::2].transpose(2, 0, 1), color=colour, scale=100)
    axes[name].set(title=name, xticks=[], yticks=[], aspect="equal")
axes[name].quiverkey(arrows, 0.5, -0.05, 5, "5 nm", labelpos="E")
axes["runs"].axvline(study.maintenance, color="k", linestyle=":", label="maintenance")
axes["runs"].set(xlabel="wafer", ylabel="root mean square (nm)", yscale="log", ylim=(0.12, None))
axes["runs"].legend(ncols=4, loc="lower center")
figure.suptitle("Overlay error of the last wafer, and of each in turn")

if len(sys.argv) > 1:  # as in `make demo`
    Path(sys.argv[1]).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(sys.argv[1], dpi=100, bbox_inches="tight")
    print(f"wrote {sys.argv[1]}")
