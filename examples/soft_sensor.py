"""
A soft sensor that drifts
=========================

A column's product purity is inferred from its temperature profile. The laboratory's result comes
four runs late. Fouling slowly shifts the relation, and a cleaning shifts it back at once.
"""

import matplotlib.pyplot as plt
import numpy as np

import mtot

rng, trays = np.random.default_rng(0), np.linspace(0, 1, 30)
causes = rng.normal(size=(600, 3))
profiles = 80 + 40 * trays + causes @ np.sin(np.pi * np.outer([1, 2, 3], trays))
profiles += rng.normal(0, 0.1, profiles.shape)
fouling = np.r_[np.zeros(300), np.linspace(0, 1.5, 200), np.zeros(100)]
purity = 95 + causes @ [0.4, -0.25, 0.1] - fouling + rng.normal(0, 0.08, 600)

model = mtot.MTOTCV().fit(profiles[:300], purity[:300])
frozen = model.predict(profiles[300:])

delay, followed = 4, []
for run in range(300, 600):
    if (measured := run - delay) >= 300:
        model.update(profiles[[measured]], purity[[measured]], delay)
    followed.append(model.predict(profiles[[run]])[0])

print(model.summary())

# %%
# The updated sensor is wrong only until the first results after the cleaning come in.

figure, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
for name, predicted, colour in ("frozen", frozen, "0.6"), ("updated", followed, "C0"):
    errors = predicted - purity[300:]
    print(f"{name}: root mean squared error {np.sqrt(np.mean(errors**2)):.2f}")
    ax.plot(range(300, 600), errors, color=colour, label=name)
ax.axvline(500, color="k", linestyle=":", label="cleaning")
ax.set(xlabel="run", ylabel="error in purity (%)")
ax.legend()
