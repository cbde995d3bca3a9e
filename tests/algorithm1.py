"""The paper's Algorithm 1 as it is written: on the samples, with dense Kronecker products.

It shares no code with the package, and is only for small problems. The paper leaves the starts
open; these are the package's, so that the two agree sweep by sweep.
"""

import functools

import numpy as np

from tests.helpers import mode_product, unfold


def kronecker(matrices):
    return functools.reduce(np.kron, matrices, np.ones((1, 1)))


def leading_bases(tensor, rank):
    modes = range(1, tensor.ndim)
    return [np.linalg.svd(unfold(tensor, i), full_matrices=False)[0][:, :rank] for i in modes]


def algorithm1(inputs, y, input_ranks, output_rank, tol=1e-12, max_iter=100_000):
    """The coefficients B_j, as matrices from flat inputs to a flat response; and each loss w_k."""
    X, Y = [unfold(x, 0) for x in inputs], unfold(y, 0)
    U = [kronecker(leading_bases(*pair)) for pair in zip(inputs, input_ranks, strict=True)]
    Z = [x @ u for x, u in zip(X, U, strict=True)]
    explained = np.hstack(Z) @ np.linalg.pinv(np.hstack(Z)) @ Y
    V = leading_bases(explained.reshape(y.shape), output_rank)
    C = [np.zeros((z.shape[1], kronecker(V).shape[1])) for z in Z]
    losses = [np.sum(Y**2)]
    while len(losses) <= max_iter:
        for j in range(len(Z)):  # Proposition 2
            others = sum(Z[k] @ C[k] @ kronecker(V).T for k in range(len(Z)) if k != j)
            C[j] = np.linalg.pinv(Z[j]) @ (Y - others) @ kronecker(V)
        for i in range(len(V)):  # Proposition 3
            S = sum(z @ c for z, c in zip(Z, C, strict=True)).reshape(-1, *(len(v.T) for v in V))
            for k in range(len(V)):
                S = S if k == i else mode_product(S, V[k], k + 1)
            R, _, Wt = np.linalg.svd(unfold(y, i + 1) @ unfold(S, i + 1).T, full_matrices=False)
            V[i] = R @ Wt
        B = [u @ c @ kronecker(V).T for u, c in zip(U, C, strict=True)]
        losses.append(np.sum((Y - sum(x @ b for x, b in zip(X, B, strict=True))) ** 2))
        if abs(losses[-2] - losses[-1]) <= tol * losses[-1]:
            break
    return B, losses[1:]


def predict(coefficients, inputs):
    return sum(unfold(x, 0) @ b for x, b in zip(inputs, coefficients, strict=True))
