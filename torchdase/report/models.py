"""What a report says about a metamodel."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from torchdase._numerics.devices import to_numpy
from torchdase.metamodel.separate import parts_of
from torchdase.metamodel.spaces import space_for
from torchdase.methods.question import question_of
from torchdase.methods.sequential import Exploration
from torchdase.report import words
from torchdase.report.page import MOST_OUTPUTS, Page
from torchdase.report.profiler import Profile
from torchdase.sensitivity.indices import SobolIndices
from torchdase.sensitivity.shapley import ShapleyEffects
from torchdase.space.space import assumption_of, coding
from torchdase.study.analyses import shapley, sobol
from torchdase.validation.overview import validate

# Leave-one-out R² from which a model is called good, and fair.
_GOOD, _FAIR = 0.9, 0.6
# Base samples times inputs squared. More would make the parts of very many inputs more precise, and
# pass the limit on a sample's size.
_MOST_VALUES = 50_000_000


def judge(page: Page, model: Any) -> dict[str, str]:
    """Say how accurate a model is. Returns, for each poor output, how much the model explains."""
    report, poor = validate(model), {}
    page.units = model.snapshot().observations.rows.units | page.units
    for name, column in report.to_frame().iloc[:, :MOST_OUTPUTS].items():
        share = column["leave-one-out R²"]
        if not np.isfinite(share):
            continue
        explained = "none" if share < 0.005 else words.percent(share)
        grade = "good" if share > _GOOD else "fair" if share > _FAIR else "poor"
        error = page.amount(name, words.number(float(f"{column['PRESS']:.2g}")))
        page.trust.append(
            f"The model of {name} is {grade}: for a setting that it has not seen, it is typically "
            f"off by {error}, and explains {explained} of the variation."
        )
        if share <= _FAIR:
            poor[name] = explained
    page.details += [
        ("Validation", report.to_frame()),
        ("The tests' verdict", report.heading),
    ]
    if hasattr(model, "summary"):
        page.details.append(("The model's parameters", model.summary().to_frame()))
    return poor


def metamodel(page: Page, item: Any) -> None:
    parts = parts_of(item)
    first = parts[0].snapshot().observations
    names = [name for own in parts for name in own.snapshot().observations.outputs.names]
    page.units = first.rows.units | page.units
    page.question = f"Which inputs drive {words.joined(names)}, and how?"
    shares = pd.concat([_drivers(page, own) for own in parts], axis=1)
    space = space_for(first, None)
    table = page.settings(space if assumption_of(space) is None else coding(space).box)
    for name, column in shares.rename(index=page.titled).items():
        table[f"part in {name}"] = column.dropna().clip(0, 1).map("{:.0%}".format)
    page.tables.append(table)
    if page.runs is None:
        rows = first.rows
        outputs = pd.DataFrame(to_numpy(first.restore(rows.y)), columns=rows.outputs.names)
        page.runs = pd.concat([rows.inputs.frame(to_numpy(rows.X)), outputs], axis=1)


def _drivers(page: Page, model: Any) -> pd.DataFrame:
    """Returns the total indices or, for dependent inputs, Shapley effects; by input and output."""
    observations = model.snapshot().observations
    space = space_for(observations, None)
    assumption = assumption_of(space)
    if assumption is not None and assumption not in page.trust:
        page.trust.append(assumption)
    poor = judge(page, model)
    profile = Profile(page, model.snapshot())
    n = 2048 if len(observations.X) <= 2000 else 512
    n = min(n, max(16, _MOST_VALUES // len(space) ** 2))
    indices: SobolIndices | ShapleyEffects
    if coding(space).dependent:
        indices = shapley(model, n=n, of="run")
        shares = indices.effects
        meaning = f"The inputs depend on each other. {explain_shapley(indices)}"
        page.details.append(("Shapley effects, with 90% intervals", indices.interval(0.9)))
    else:
        indices = sobol(model, n=n)
        shares = indices.total
        meaning = "The parts include interactions, and can add up to more than 100%."
    runs = words.counted(observations.rows.y.shape[-2], "run")
    varying = ", and its inputs vary as the space says" if assumption is None else ""
    page.trust.append(f"The model was fitted to {runs}{varying}. {meaning}")
    totals = pd.DataFrame(shares).set_axis(observations.outputs.names, axis=1)
    profile.add_profiler()
    for j, name in enumerate(observations.outputs.names[:MOST_OUTPUTS]):
        page.answer.append(headline(name, totals[name], poor.get(name)))
        if totals[name].isna().all():
            continue
        if name in poor:
            page.cautions.append(
                f"More runs are needed before the pictures of {name} can be trusted."
            )
        profile.add_map(
            f"Predicted {page.titled(name)}",
            lambda X, j=j: (profile.means(X)[:, j], np.ones(len(X), bool)),  # type: ignore[misc]
            np.argsort(-totals[name].to_numpy()).tolist(),
        )
        caption = f"How much of the variation in {name} each input causes."
        page.draw(caption, partial(indices.plot, output=name))
        page.draw(
            f"Each point's {name} against its prediction from the others.",
            partial(model.plot, kind="leave_one_out", output=name),
        )
    return totals


def explain_shapley(result: ShapleyEffects) -> str:
    with_noise = " with the noise's" * bool(result.of == "run" and np.any(result.noise))
    return (
        f"The shares are Shapley effects, and add up to 100%{with_noise}. What inputs cause "
        "together is split evenly, so one that only goes along with an important input has a share."
    )


def headline(name: str, totals: pd.Series, explained: str | None = None) -> str:
    """`explained` is given for a poor model."""
    shares = totals.sort_values(ascending=False)
    if shares.isna().all():
        return f"{name} does not vary."
    if explained is not None:
        return (
            f"These runs do not show what drives {name}: the model is poor, and explains "
            f"{explained} of its variation."
        )
    idle = shares.index[shares < 0.01]
    rest = f" {words.joined(idle)} hardly matter{'s' * (len(idle) == 1)}." * bool(len(idle))
    return (
        f"{name} depends most on {shares.index[0]}, which has a part in "
        f"{min(shares.iloc[0], 1):.0%} of its variation.{rest}"
    )


def exploration(page: Page, result: Exploration) -> None:
    page.say_runs(result.history, result.stop_reason)
    metamodel(page, result.model)
    threshold = getattr(getattr(question_of(result), "method", None), "threshold", None)
    if threshold is not None:
        name = result.model.output_names[0]
        level = page.amount(name, words.exact(threshold))
        page.question = f"Where does {name} cross {level}, and which inputs drive it?"
        page.profilers[0]["outputs"][0]["marks"] = [threshold]
