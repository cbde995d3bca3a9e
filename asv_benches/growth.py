from mtot import MTOTCV

from . import cases
from .common import SMALL


class Growth:
    """The default search, at the smallest size of each case and at ten times that."""

    params = list(cases.GROWING), [1, 10]
    param_names = ["more", "times"]
    number, repeat, warmup_time, timeout = 1, (2, 5, 10.0), 0, 300

    def setup(self, name, times):
        make, sizes = cases.GROWING[name]
        self.data = make(times * sizes[0] // (20 if SMALL else 1))

    def time_search(self, *_):
        MTOTCV().fit(*self.data)

    def track_allocated(self, *_):
        return cases.peak_of_search(*self.data)

    track_allocated.unit = "bytes"
