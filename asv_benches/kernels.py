"""The compiled kernels, on tensors of about 80 MB."""

import numpy as np

from mtot import tensor
from mtot._kernels import column_moments
from mtot._linalg import leading_vectors, thin_svd, triangle

from . import common


class ModeKernels(common.Quick):
    params = (["unfold", "mode_product", "mode_gram"], [1, 2], ["float32", "float64"])
    param_names = ["kernel", "mode", "dtype"]

    def setup(self, kernel, mode, dtype):
        t = common.tensor(dtype)
        matrix = np.ones((t.shape[mode] // 5, t.shape[mode]), dtype)
        self.run = {
            "unfold": lambda: tensor.matricize(t, [mode], order="F"),
            "mode_product": lambda: tensor.mode_product(t, matrix, mode),
            "mode_gram": lambda: tensor.mode_gram(t, mode, center=True),
        }[kernel]

    def time_kernel(self, *_):
        self.run()

    @common.in_units("bytes")
    def track_allocated(self, *_):
        return common.allocated(self.run)


class OddShapes(common.Quick):
    """Sizes that fill no register tile, along each of three modes."""

    params, param_names = (["mode_product", "mode_gram"], [1, 2, 3]), ["kernel", "mode"]

    def setup(self, kernel, mode):
        t = common.tensor(shape=(211, 37, 43, 39))
        matrix = [np.ones((t.shape[mode] // 4 + 1, t.shape[mode]))] * (kernel == "mode_product")
        self.run = lambda: getattr(tensor, kernel)(t, *matrix, mode)

    def time_kernel(self, *_):
        self.run()


class OtherKernels(common.Quick):
    params = ["chain", "moments", "qr", "svd", "leading_vectors", "tucker"]
    param_names = ["kernel"]

    def setup(self, kernel):
        t = common.tensor()
        matrices = [np.ones((size // 5, size)) for size in t.shape[1:]]
        tall = t.reshape(-1, t.shape[2])[: 10 * len(t)]
        self.run = {
            "chain": lambda: tensor.multi_mode_product(t, matrices, (1, 2)),
            "moments": lambda: column_moments(t, np.ones(len(t))),
            "qr": lambda: triangle(tall),
            "svd": lambda: thin_svd(tall),
            "leading_vectors": lambda: leading_vectors(tall, 1, 10),
            "tucker": lambda: tensor.tucker(t, 5, (1, 2), tol=1e-4),
        }[kernel]

    def time_kernel(self, _):
        self.run()

    @common.in_units("bytes")
    def track_allocated(self, _):
        return common.allocated(self.run)
