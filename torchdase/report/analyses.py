"""What a report says about screening, sensitivity and risk."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from torchdase.methods.question import Question
from torchdase.methods.screening.morris import ElementaryEffects
from torchdase.methods.screening.results import Screening, input_count
from torchdase.plots.analyses import draw_effects
from torchdase.report import words
from torchdase.report.models import explain_shapley, headline, judge
from torchdase.report.page import MOST_OUTPUTS, Page
from torchdase.sensitivity.indices import SobolIndices
from torchdase.sensitivity.risk import Estimate, Risk, cautions_of, event_of
from torchdase.sensitivity.shapley import ShapleyEffects


def _by_output(values: Any, question: Question | None) -> pd.DataFrame:
    if isinstance(values, pd.DataFrame):
        return values
    return values.to_frame(question.outputs[0] if question and question.outputs else "the output")


def _ranges(page: Page, question: Question | None, columns: pd.DataFrame) -> None:
    """The inputs that these columns have, in their order. Many others are folded away."""
    columns = columns.rename(index=page.titled)
    if question is None:
        page.tables.append(columns.rename_axis("input"))
        return
    ranges = page.settings(question.space)
    others = [name for name in ranges.index if name not in columns.index]
    if len(others) > 10:
        page.details.append(("The other inputs", ranges.loc[others]))
    order = [*columns.index, *others * (len(others) <= 10)]
    page.tables.append(pd.concat([ranges, columns], axis=1).loc[order].rename_axis("input"))


def _shortlist(page: Page, result: Any, question: Question | None, total: int) -> pd.DataFrame:
    effects, count = _by_output(result.effects, question), len(result.important)
    threshold = question and getattr(question.method, "threshold", None)
    by = (
        f" by more than {page.amount(effects.columns[0], words.exact(threshold))}"
        if np.isscalar(threshold)
        else ""
    )
    page.question = f"Which inputs change {words.joined(effects.columns)}{by}?"
    listed = f": {words.joined(result.important, 12)}" * bool(count)
    page.answer.append(f"{count} of the {total} inputs matter{'s' * (count == 1)}{listed}.")
    page.say_runs(result.history, result.stop_reason)
    return effects


def screening(page: Page, result: Screening, question: Question | None) -> None:
    effects = _shortlist(page, result, question, input_count(result)).loc[result.important]
    _ranges(page, question, effects.rename(columns=lambda name: f"effect on {page.titled(name)}"))
    page.trust.append(
        "An effect is the change in the output from an input's low level to its high one. The "
        "method relies on each input's direction having been given rightly."
    )
    if len(result.upper_bounds):
        bound = words.number(float(np.max(result.upper_bounds.to_numpy())))
        page.trust.append(f"No input that was tested only in a group has an effect above {bound}.")
    if result.unresolved:
        page.cautions.append(
            f"{words.joined(result.unresolved)} may matter too; a larger budget goes on with them."
        )
    for name, own in list(effects.items())[: MOST_OUTPUTS * bool(len(effects))]:
        page.draw(f"The effects on {name}.", partial(draw_effects, own, page.titled(name)))
    page.draw("Groups of inputs were split for as long as they mattered.", result.plot)


def morris(page: Page, result: ElementaryEffects, question: Question | None) -> None:
    effects = _shortlist(page, result, question, len(result.effects))
    effects = effects.sort_values(effects.columns[0], ascending=False)
    _ranges(
        page,
        question,
        effects.rename(columns=lambda name: f"typical effect on {page.titled(name)}"),
    )
    page.trust.append(
        "A typical effect is the mean size of the output's change, scaled to an input's whole "
        "range. It comes from a few random paths, so it ranks the inputs only roughly."
    )
    page.details.append(("The elementary effects, with 90% intervals", result.to_frame()))
    for name, own in list(effects.items())[:MOST_OUTPUTS]:
        page.draw(f"The typical effects on {name}.", partial(draw_effects, own, page.titled(name)))
        page.draw(
            f"Inputs high up in this picture of {name} act in a curve, or together with others.",
            partial(result.plot, output=name),
        )


def _open_shares(
    page: Page, result: SobolIndices | ShapleyEffects, shares: pd.DataFrame
) -> list[str]:
    """State the question, the answer and their grounds. Returns the outputs' names."""
    names, poor = list(shares.columns), {}
    if hasattr(result.model, "snapshot"):
        modelled = result.model.snapshot().observations.outputs.names
        if len(modelled) == len(names):
            names = list(modelled) if len(names) == 1 else names
            poor = judge(page, result.model)
    page.question = f"How much of the variation in {words.joined(names)} does each input cause?"
    if result.history is not None:
        page.say_runs(result.history)
    _state_assumption(page, result)
    noises = np.resize(result.noise, len(names))
    for j, name in enumerate(names[:MOST_OUTPUTS]):
        page.answer.append(headline(name, shares.iloc[:, j], poor.get(name)))
        if noises[j] >= 0.01:
            page.answer.append(
                f"The simulator's own noise causes {noises[j]:.0%} of a run's {name}."
            )
        page.draw(
            f"How much of the variation in {name} each input causes.",
            partial(result.plot, output=name),
        )
    return names


def _close_shares(
    page: Page, question: Question | None, table: pd.DataFrame, title: str, ends: pd.DataFrame
) -> None:
    """Show the shares in the `table`, and how far their intervals' `ends` are apart."""
    _ranges(page, question, table.clip(0, 1).map("{:.0%}".format, na_action="ignore"))
    error = float((ends["upper"] - ends["lower"]).max() / 2)
    doubt = f"With 90% confidence, a share is right to within {100 * error:.0f} points."
    if np.isfinite(error):
        (page.cautions if error > 0.15 else page.trust).append(doubt)
    page.details.append((f"{title}, with 90% intervals", ends))


def _state_assumption(page: Page, result: Any) -> None:
    if assumption := getattr(result, "assumption", None):
        page.trust.append(assumption)


def sobol(page: Page, result: SobolIndices, question: Question | None) -> None:
    totals = _by_output(result.total, question)
    alone = _by_output(result.first_order, question)
    names = _open_shares(page, result, totals)
    columns = dict[str, pd.Series]()
    for j, name in enumerate(names[:MOST_OUTPUTS]):
        of = f" of {name}" * (len(names) > 1)
        columns[f"share{of} alone"] = alone.iloc[:, j]
        columns[f"share{of} with interactions"] = totals.iloc[:, j]
    table = pd.DataFrame(columns).sort_values(list(columns)[1], ascending=False)
    _close_shares(page, question, table, "Sobol's indices", result.interval(0.9))


def shapley(page: Page, result: ShapleyEffects, question: Question | None) -> None:
    effects = _by_output(result.effects, question)
    names = _open_shares(page, result, effects)
    labels = [f"share of {name}" for name in names] if len(names) > 1 else ["share"]
    table = effects.set_axis(labels, axis=1).iloc[:, :MOST_OUTPUTS]
    page.trust.append(explain_shapley(result))
    table = table.sort_values(labels[0], ascending=False)
    _close_shares(page, question, table, "Shapley effects", result.interval(0.9))


def risk(page: Page, result: Risk, question: Question | None) -> None:
    name, rows = result.output, {"average": result.mean()}
    page.question = f"How does {name} vary when the inputs do?"
    _state_assumption(page, result)
    for side, value in event_of(result).items():
        event, found = f"{side} {page.amount(name, words.exact(value))}", result.probability()
        page.question = f"How likely is {name} to be {event}?"
        share, low, high = map(words.percent, found)
        page.answer.append(
            f"{name} is {event} in {share} of cases (90% interval {low} to {high})."
            if found.value
            else f"No case had {name} {event}. With 95% confidence, the chance is below {high}."
        )
    # The table has these quantiles without a warning, and the cautions say it on the page.
    table = result.to_frame()
    for p in (0.05, 0.5, 0.95):
        rows[f"{p:.0%} of cases are below"] = Estimate(*table.loc[f"{p:.0%} quantile"])
    page.cautions += cautions_of(result)
    cells = [words.rounded(*own) for own in rows.values()]
    page.answer.append(
        f"On average {name} is {page.amount(name, cells[0][0])}, and in 90% of cases between "
        f"{cells[1][0]} and {page.amount(name, cells[3][0])}."
    )
    if question is not None:
        page.tables.append(page.settings(question.space))
    texts = [(value, f"{low} to {high}") for value, low, high in cells]
    page.tables.append(
        pd.DataFrame(texts, list(rows), ["value", "90% interval"]).rename_axis(page.titled(name))
    )
    if result.history is not None:
        page.say_runs(result.history)
    page.trust.append(
        "The cases spread by chance. The intervals are doubt, which more runs or data would lower."
    )
    page.details.append(
        ("The standard error from each source of doubt", result.errors().to_frame())
    )
    page.draw(f"The chance that {name} passes each value.", result.plot)
