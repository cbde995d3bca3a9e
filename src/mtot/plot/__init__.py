"""Pictures of predictions and of fitted models. They need matplotlib, the ``plot`` extra.

Axes carry the names and coordinates of labelled data.
"""

from mtot.plot._control_chart import control_chart
from mtot.plot._drift import drift
from mtot.plot._importance import importance
from mtot.plot._models import bases, cv_error, members
from mtot.plot._predictions import prediction

__all__ = ["bases", "control_chart", "cv_error", "drift", "importance", "members", "prediction"]
