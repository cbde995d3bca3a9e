from mtot import MTOT, MTOTCV, datasets, metrics

from .common import OnStudies, add_noise, fixed_rank_model


class Fit(OnStudies):
    def time_fit(self, name):
        fixed_rank_model(name).fit(self.study.X_train, self.study.y_train)

    def peakmem_fit(self, name):
        self.time_fit(name)


class Predict(OnStudies):
    def setup(self, name):
        super().setup(name)
        self.model = fixed_rank_model(name).fit(self.study.X_train, self.study.y_train)
        self.one = {key: x[:1] for key, x in self.study.X_test.items()}

    def time_one_sample(self, _):
        self.model.predict(self.one)

    def time_batch(self, _):
        self.model.predict(self.study.X_test)

    def peakmem_batch(self, _):
        self.model.predict(self.study.X_train)


class Loop:
    def setup(self):
        study = datasets.make_lithography(seed=0)
        self.model = MTOT(None, [4, 4, 2], alpha=1e-4).fit(study.X_train, study.y_train)
        self.model.update(study.X_test, study.y_test)
        self.run = {key: x[-1:] for key, x in study.X_test.items()}, study.y_test[-1:]

    def time_update(self):
        self.model.update(*self.run)

    def time_invert(self):
        self.model.invert(self.run[0], "corrections", 0.0, bounds=(-5, 5))


class Search(OnStudies):
    params = ["waveform", "jump", "curves", "wafer", "noisy wafer"]
    number, repeat, warmup_time = 1, (2, 5, 10.0), 0

    def setup(self, name):
        super().setup(name.removeprefix("noisy "))
        if name.startswith("noisy"):
            add_noise(self.study, seed=0)

    def time_default(self, _):
        MTOTCV().fit(self.study.X_train, self.study.y_train)

    def peakmem_default(self, name):
        self.time_default(name)

    def track_smspe(self, _):
        model = MTOTCV().fit(self.study.X_train, self.study.y_train)
        # Errors below this floor are rounding, whose ratios would look like regressions.
        return max(metrics.smspe(self.study.signal_test, model.predict(self.study.X_test)), 1e-10)

    track_smspe.unit = "SMSPE"


def nonlinear_model():
    if "nonlinear" not in MTOTCV().get_params():
        raise NotImplementedError  # asv then skips this commit
    return MTOTCV(nonlinear=True)


class Nonlinear(OnStudies):
    params = ["cone", "jump", "curves"]
    number, repeat, warmup_time = 1, (2, 5, 10.0), 0

    def setup(self, name):
        super().setup(name)
        self.model = nonlinear_model()

    def time_fit(self, _):
        self.model.fit(self.study.X_train, self.study.y_train)

    def peakmem_fit(self, name):
        self.time_fit(name)

    def track_smspe(self, name):
        self.time_fit(name)
        return metrics.smspe(self.study.signal_test, self.model.predict(self.study.X_test))

    track_smspe.unit = "SMSPE"


class NonlinearPredict(Predict):
    params = ["cone"]

    def setup(self, name):
        super().setup(name)
        self.model = nonlinear_model().fit(self.study.X_train, self.study.y_train)


class Trust(OnStudies):
    params = ["waveform", "jump"]

    def setup(self, name):
        if not hasattr(MTOTCV, "diagnose"):
            raise NotImplementedError
        super().setup(name)
        self.model = fixed_rank_model(name)
        self.time_fit_and_calibrate(name)

    def time_fit_and_calibrate(self, _):
        self.model.fit(self.study.X_train, self.study.y_train).diagnose(self.study.X_test)

    def time_diagnose(self, _):
        self.model.diagnose(self.study.X_test, self.study.y_test)

    def time_band(self, _):
        self.model.predict_interval(self.study.X_test, band=True)


class PaperSearch(OnStudies):
    params = ["waveform", "jump"]

    def time_paper(self, _):
        MTOTCV.paper().fit(self.study.X_train, self.study.y_train)


def timeraw_import():
    return "import mtot"
