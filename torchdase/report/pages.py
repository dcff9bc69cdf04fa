"""A report: one HTML file with the question, the answer, and how far to trust it."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import pandas as pd

from torchdase._files.atomic import PathLike, write_atomically
from torchdase._numerics.devices import grad_mode
from torchdase.errors import InputError
from torchdase.metamodel.protocol import Metamodel
from torchdase.methods.answers.results import Optimum, ParetoSet
from torchdase.methods.calibration.results import Calibrated
from torchdase.methods.question import question_of
from torchdase.methods.screening.morris import ElementaryEffects
from torchdase.methods.screening.results import Screening
from torchdase.methods.selection.method import Choice
from torchdase.methods.sequential import Exploration
from torchdase.report import analyses, calibration, models, robust, searches
from torchdase.report.page import Page
from torchdase.robust.results import Frontier, Solution
from torchdase.sensitivity.indices import SobolIndices
from torchdase.sensitivity.risk import Risk
from torchdase.sensitivity.shapley import ShapleyEffects


def write_report(
    item: Any,
    path: PathLike,
    *,
    title: str = "Simulation report",
    units: Mapping[str, str] | None = None,
) -> None:
    """Write one HTML file that works offline, for a reader who knows no statistics.

    Args:
        item: A fitted metamodel; or the result of an optimisation, a selection, a screening, a
            robust analysis, `calibrate`, `sobol`, `shapley`, `risk` or `explore`.
        path: The file.
        title: Its heading.
        units: By the name of an input or output.
    """
    write_page(item, path, title, units or {}, None)


def write_page(
    item: Any, path: PathLike, title: str, units: Mapping[str, str], runs: pd.DataFrame | None
) -> None:
    """`runs` are for the table, where the item has none or only some."""
    page = Page(title, {name: str(unit) for name, unit in units.items()}, runs)
    with warnings.catch_warnings(record=True) as caught, grad_mode(False):
        warnings.simplefilter("always")
        _describe(page, item)
    ours = (own for own in caught if own.category.__module__.startswith("torchdase"))
    page.trust += dict.fromkeys(str(own.message) for own in ours)
    write_atomically(path, page.html())


def _describe(page: Page, item: Any) -> None:
    question = question_of(item)
    match item:
        case Optimum() if question:
            searches.optimum(page, item, question)
        case ParetoSet() if question:
            searches.pareto_set(page, item, question)
        case Choice() if question:
            searches.choice(page, item, question)
        case Calibrated() if question:
            calibration.calibration(page, item, question)
        case Solution():
            robust.solution(page, item, question)
        case Frontier():
            robust.frontier(page, item)
        case Screening():
            analyses.screening(page, item, question)
        case ElementaryEffects():
            analyses.morris(page, item, question)
        case SobolIndices():
            analyses.sobol(page, item, question)
        case ShapleyEffects():
            analyses.shapley(page, item, question)
        case Risk():
            analyses.risk(page, item, question)
        case Exploration():
            models.exploration(page, item)
        case Metamodel():
            models.metamodel(page, item)
        case _:
            raise InputError(f"There is no report for a {type(item).__name__}; print or plot it.")
