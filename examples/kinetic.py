"""Predict late fluorescence from early fluorescence, on real spectra that TensorLy ships.

The data is that of Nikolajsen, Booksh, Hansen and Bro (2003): 64 reactions, each measured at
12 emission and 10 excitation wavelengths over 60 time points.
"""

import numpy as np
from tensorly.datasets import load_kinetic

from mtot import MTOTCV, baselines, metrics

data = load_kinetic()
spectra = np.where(data.missing_values_position, np.nan, data.tensor)
early, late = spectra[..., :10], spectra[..., 30:]
test = np.arange(len(spectra)) % 4 == 0

model = MTOTCV(missing="impute").fit(early[~test], late[~test])
print(model.summary())

# PCR takes no gaps, so it sees the zeros that the data set holds in their place.
pcr = baselines.PCR().fit(np.nan_to_num(early[~test]), np.nan_to_num(late[~test]))
for name, predicted in (
    ("MTOTCV", model.predict(early[test])),
    ("PCR", pcr.predict(np.nan_to_num(early[test]))),
):
    print(f"{name} test SMSPE: {metrics.smspe(late[test], predicted, missing='omit'):.5f}")
