"""Pictures of results and models. Each object's `plot` method ends up in `draw`."""

from torchdase.plots import analyses, calibration, linked, models, searches, series
from torchdase.plots.style import draw

__all__ = ["analyses", "calibration", "draw", "linked", "models", "searches", "series"]
