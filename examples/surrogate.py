"""
A surrogate for a simulation
============================

Heat spreads from a spot on a cooled plate. The temperature field is a smooth but curved function of
the spot's place and of the cooling, which is where ``nonlinear=True`` gains most.
"""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve

import mtot

size = 30
u, v = np.meshgrid(*[np.linspace(0, 1, size)] * 2)
second = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (size, size)) * (size - 1) ** 2
laplacian = sparse.kronsum(second, second, "csc")


def simulate(x, y, cooling):
    source = 2000 * np.exp(-((u - x) ** 2 + (v - y) ** 2) / 0.02)
    matrix = cooling * sparse.eye(size**2, format="csc") - laplacian
    return spsolve(matrix, source.ravel()).reshape(size, size)


draws = np.random.default_rng(0).uniform([0.2, 0.2, 0], [0.8, 0.8, 100], (200, 3))
settings = pd.DataFrame(draws, columns=["x", "y", "cooling"])
fields = np.array([simulate(*row) for row in draws])

model = mtot.MTOTCV(nonlinear=True).fit(settings[:150], fields[:150])
print(f"test R², linear part alone: {model.linear_.score(settings[150:], fields[150:]):.4f}")
print(f"test R²: {model.score(settings[150:], fields[150:]):.4f}")
mtot.plot.prediction(fields[150:], model.predict(settings[150:]))
