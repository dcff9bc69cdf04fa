"""What a report says about each kind of result."""

from __future__ import annotations

import base64
import io
import warnings
from dataclasses import dataclass, field
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from torchdase._files.archive import PathLike, write_atomically
from torchdase.errors import FitError, InputError, listing
from torchdase.metamodel.protocol import Metamodel
from torchdase.metamodel.separate import parts_of
from torchdase.methods.screening.results import Screening, input_count
from torchdase.methods.surrogate.results import Optimum, ParetoSet, context_of, verdicts
from torchdase.space.space import coding
from torchdase.study.analyses import sobol
from torchdase.validation.overview import validate

# A report has pictures of only so many outputs.
_MOST_OUTPUTS = 6


@dataclass
class Page:
    title: str
    answer: list[str] = field(default_factory=list)
    table: pd.DataFrame | None = None
    trust: list[str] = field(default_factory=list)
    pictures: list[tuple[str, str]] = field(default_factory=list)
    details: list[tuple[str, pd.DataFrame]] = field(default_factory=list)

    def draw(self, caption: str, item: Any, **options: Any) -> None:
        figure, content = Figure(figsize=(7, 4.2), layout="constrained"), io.BytesIO()
        item.plot(figure.subplots(), **options)
        figure.savefig(content, format="png", dpi=120, metadata={"Software": None})
        self.pictures.append((caption, base64.b64encode(content.getvalue()).decode()))


def _cell(value: object) -> str:
    if isinstance(value, tuple):
        return " ".join(map(str, value))
    if isinstance(value, float):
        return "" if np.isnan(value) else f"{value:.5g}"
    return str(value)


def write_report(item: Any, path: PathLike, *, title: str = "Simulation report") -> None:
    """Write one HTML file about a fitted metamodel, an optimisation or a screening."""
    page = Page(title)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if isinstance(item, Optimum | ParetoSet):
            _optimum(page, item)
        elif isinstance(item, Screening):
            _screening(page, item)
        elif isinstance(item, Metamodel):
            for model in parts_of(item):
                _metamodel(page, model)
        else:
            raise InputError(f"There is no report for a {type(item).__name__}; print or plot it.")
    page.trust += dict.fromkeys(
        str(w.message) for w in caught if w.category.__module__.startswith("torchdase")
    )
    environment = jinja2.Environment(autoescape=True, trim_blocks=True)
    environment.filters["cell"] = _cell
    template = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
    write_atomically(path, template.render(page=page).encode())


def _runs(page: Page, history: pd.DataFrame, stop_reason: str) -> None:
    page.trust.append(f"It rests on {len(history):,} runs. The study's state: {stop_reason}.")
    failures = history.loc[history["status"] == "failed", "failure"]
    if len(failures):
        page.trust.append(f"{len(failures)} of them failed, most often with: {failures.mode()[0]}")


def _optimum(page: Page, result: Optimum | ParetoSet) -> None:
    context, name = context_of(result), context_of(result).goal.objectives[0]
    _runs(page, result.history, result.stop_reason)
    if not result.feasible:
        page.answer.append("No setting was found that meets the constraints. This is the nearest.")
    if isinstance(result, ParetoSet):
        page.answer.append(
            f"Each of these {len(result.x)} settings is better than any other in some objective."
        )
        page.table = result.to_frame()
        page.draw("The trade-off between the objectives.", result)
        return
    page.answer.append(f"The best setting found gives {name} = {result.value:.5g}.")
    if (gain := result.improvement) is not None:
        span = f" (90% interval {gain.lower:.5g} to {gain.upper:.5g})" * context.random
        page.answer.append(f"It improves on the start by {gain.value:.5g}{span}.")
    if result.undecided:
        page.answer.append(f"It is undecided whether {listing(result.undecided)} is within limits.")
    page.table = result.to_frame().astype(object).T.set_axis(["value"], axis=1)
    if context.random:
        _noise(page, result)
    elif result.feasible:
        page.trust.append(
            "The simulator was run at exactly this setting. A better one may still exist."
        )
    space = context.space
    z = context.region.encode(coding(space).inputs.read(result.x, context.device).cpu().numpy())[0]
    ends = [
        label
        for label, place in zip(space, z, strict=True)
        if place in (0, 1) and not hasattr(space[label], "levels")
    ]
    if ends:
        page.trust.append(
            f"The range of {listing(ends)} ends at the answer, so a wider one may do better."
        )
    page.draw(f"Each run's {name}, in the order in which they were made.", result)
    try:
        _accuracy(page, result.model)
        at = result.to_frame()[list(space)].to_dict("records")[0]
        page.draw(
            f"The predicted {name}, with any other inputs as in the answer.",
            result.model,
            at=at,
            output=name,
        )
    except (InputError, FitError) as error:
        page.trust.append(f"No metamodel could be fitted: {error}")


def _noise(page: Page, result: Optimum) -> None:
    count, limits = result.confirmations, context_of(result).goal.constraints
    source = f"{count} fresh runs at that setting" if count else "a model of all runs"
    page.trust.append(f"The simulator is random. What follows is by {source}.")
    for name in result.outputs:
        low, high = result.interval(0.9, name)
        sentence = f"With 90% confidence, the expected {name} is between {low:.5g} and {high:.5g}."
        if f"{low:.5g}" == f"{high:.5g}":
            sentence = f"{name} is {low:.5g}, and no noise shows in these digits."
        if name in limits:
            sentence += {
                True: " So it meets its constraint.",
                False: " So it breaks its constraint.",
                None: " So it is undecided whether it meets its constraint; more runs would tell.",
            }[verdicts(result)[name]]
        page.trust.append(sentence)


def _screening(page: Page, result: Screening) -> None:
    count, total = len(result.important), input_count(result)
    page.answer.append(
        f"{count} of the {total} inputs "
        f"matter{': ' + listing(result.important, 12) if count else ''}."
    )
    page.table = result.to_frame() if count else None
    _runs(page, result.history, result.stop_reason)
    page.trust.append(
        "An effect is the change in the output from an input's low level to its high one. The "
        "method relies on each input's direction having been given rightly."
    )
    if len(result.upper_bounds):
        page.trust.append(
            "No input that was tested only in a group has an effect above "
            f"{np.max(result.upper_bounds.to_numpy()):.4g}."
        )
    if result.unresolved:
        page.trust.append(
            f"{len(result.unresolved)} inputs are unresolved; a larger budget goes on with them."
        )
    page.draw("Groups of inputs were split for as long as they mattered.", result)


def _accuracy(page: Page, model: Any) -> None:
    report = validate(model)
    for name, column in report.to_frame().iloc[:, :_MOST_OUTPUTS].items():
        share = column["leave-one-out R²"]
        grade = (
            "good" if share > 0.9 else "fair" if share > 0.6 else "poor, so more runs are needed"
        )
        if np.isfinite(share):
            page.trust.append(
                f"The model of {name} is {grade}: for a point that it has not seen, it is "
                f"typically off by {column['PRESS']:.3g}, and explains {max(share, 0):.1%} of the "
                "variation."
            )
    page.trust.append(report.heading)
    page.details += [
        ("Validation", report.to_frame()),
        ("The model's parameters", model.summary().to_frame()),
    ]


def _metamodel(page: Page, model: Metamodel) -> None:
    indices, own = sobol(model, n=2048), model.snapshot().observations
    totals = (
        indices.total.to_frame(own.outputs.names[0])
        if isinstance(indices.total, pd.Series)
        else indices.total
    )
    ordered = totals.sort_values(totals.columns[0], ascending=False)
    page.table = pd.concat([page.table, ordered.round(3).add_prefix("share in ")], axis=1)
    over = (
        "as the space says" if own.inputs.space else "evenly and independently over the runs' range"
    )
    page.trust.append(
        f"The model was fitted to {own.rows.y.shape[-2]:,} runs, with "
        f"{listing(own.inputs.names, 30)} as inputs. The shares are for inputs that vary "
        f"{over}; they include interactions, and can add up to more than 1."
    )
    _accuracy(page, model)
    for name in own.outputs.names[:_MOST_OUTPUTS]:
        shares = totals[name].sort_values(ascending=False)
        if shares.isna().all():
            page.answer.append(f"{name} does not vary.")
            continue
        idle = shares.index[shares < 0.01]
        verb = "matters" if len(idle) == 1 else "matter"
        rest = f" {listing(idle)} hardly {verb}." if len(idle) else ""
        page.answer.append(
            f"{name} depends most on {shares.index[0]}, which has a part in "
            f"{min(shares.iloc[0], 1):.0%} of its variation.{rest}"
        )
        page.draw(f"How much of the variation in {name} each input causes.", indices, output=name)
        page.draw(
            f"The predicted {name}, with any other inputs at their medians.",
            model,
            inputs=list(shares.index[:2]),
            output=name,
        )
        page.draw(
            f"Each point's {name} against its prediction from the others.",
            model,
            kind="leave_one_out",
            output=name,
        )
