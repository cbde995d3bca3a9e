from . import cases


class OneSample:
    params = list(cases.MODELS), list(cases.CALLS)
    param_names = ["model", "call"]

    def setup(self, model, call):
        self.call = cases.one_sample(model, call)

    def time_call(self, *_):
        self.call()


class IntervalsWithGaps:
    params, param_names = [0.0, 0.1], ["missing"]

    def setup(self, share):
        self.call = cases.intervals_with_gaps(share)

    def time_call(self, _):
        self.call()


class WaferBatch:
    params, param_names = ([1, 2], [False, True]), ["threads", "out"]

    def setup(self, n_threads, reuses):
        self.call = cases.wafer_batch(n_threads, reuses)

    def time_call(self, *_):
        self.call()
