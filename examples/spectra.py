"""
Spectra with missing values
===========================

The end of a reaction is predicted from its start, on real fluorescence spectra that TensorLy ships.
The data is that of Nikolajsen, Booksh, Hansen and Bro (2003): 64 reactions, each measured at
12 emission and 10 excitation wavelengths over 60 time points.
"""

import matplotlib.pyplot as plt
import numpy as np
from tensorly.datasets import load_kinetic

from mtot import MTOTCV, baselines, metrics

data = load_kinetic()
spectra = np.where(data.missing_values_position, np.nan, data.tensor)
early, late = spectra[..., :10], spectra[..., 30:]
test = np.arange(len(spectra)) % 4 == 0

model = MTOTCV(missing="impute").fit(early[~test], late[~test])
print(model.summary())

# PCR takes no missing values, so it sees the zeros that the data set holds for them.
pcr = baselines.PCR().fit(np.nan_to_num(early[~test]), np.nan_to_num(late[~test]))
for name, predicted in (
    ("MTOTCV", model.predict(early[test])),
    ("PCR", pcr.predict(np.nan_to_num(early[test]))),
):
    print(f"{name} test SMSPE: {metrics.smspe(late[test], predicted, missing='omit'):.5f}")

# %%
# Three pairs of wavelengths of one test reaction. The model has seen only the shaded part.

predicted = model.predict(early[test])[2]
low, high = (bound[2] for bound in model.predict_interval(early[test], level=0.9))
figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
ax.axvspan(0, 9, color="0.92")
for colour, pair in zip(["C0", "C1", "C2"], [(3, 2), (6, 5), (10, 8)], strict=True):
    ax.plot(spectra[test][2][pair], ".", color=colour)
    ax.plot(range(30, 60), predicted[pair], color=colour, label=f"wavelengths {pair}")
    ax.fill_between(range(30, 60), low[pair], high[pair], color=colour, alpha=0.2, lw=0)
ax.set(
    xlabel="time point", ylabel="fluorescence", title="Measured, and predicted with 90% intervals"
)
ax.legend()
