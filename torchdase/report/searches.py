"""What a report says about an optimum, a Pareto set, or a choice among alternatives."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from torchdase.errors import FitError, InputError
from torchdase.methods.answers.results import Optimum, ParetoSet, context_of
from torchdase.methods.question import Question
from torchdase.methods.selection.method import Choice, level_of
from torchdase.methods.surrogate.data import model_of_runs
from torchdase.plots.searches import STANDINGS, draw_contenders
from torchdase.report import words
from torchdase.report.models import judge
from torchdase.report.page import Page
from torchdase.report.profiler import Profile
from torchdase.space.space import Space, coding

_VERDICTS = {
    "met": " So it meets its constraint.",
    "broken": " So it breaks its constraint.",
    "undecided": " So it is undecided whether it meets its constraint; confirm would tell.",
}


def named(x: Any, space: Space) -> dict[str, Any]:
    """A setting of the decisions, by name."""
    return (
        x
        if isinstance(x, dict)
        else dict(zip(coding(space).of_decisions.whole, x.tolist(), strict=True))
    )


def today(question: Question | None) -> dict[str, Any] | None:
    if question is None or question.start is None:
        return None
    return named(coding(question.space).of_decisions.point(question.start), question.space)


def in_short(page: Page, x: dict[str, Any], space: Space) -> str:
    """A few inputs with their values; nothing if there are too many for a sentence."""
    table = page.settings(space, x=x)["x"]
    names = list(coding(space).decisions)
    values = (f"{name} = {page.amount(name, table[page.titled(name)])}" for name in names)
    return words.joined(values) if len(names) <= 4 else ""


def _aims(question: Question) -> str:
    goal, average = question.goal, "average " * question.random
    ways = zip(goal.objectives, goal.maximized, strict=True)
    return words.joined(f"the {'highest' if up else 'lowest'} {average}{name}" for name, up in ways)


def verdict(feasible: bool, found: str, setting: str, facts: str) -> str:
    """The headline. `setting` may be empty."""
    start = found if feasible else "No setting was found that meets the limits. The nearest"
    return f"{start} is {setting or 'in the table below'}. There, {facts}."


def qualify(page: Page, caution: str) -> None:
    page.answer[0] = f"Tentative: {page.answer[0][0].lower()}{page.answer[0][1:]}"
    page.cautions.append(caution)


def gain_in_words(page: Page, name: str, gain: Any, before: float, what: str = "") -> str:
    """`name` is the output whose unit the gain has, and `what` the measure that gains."""
    value, low, high = words.rounded(*gain)
    if gain.value == 0:
        return "Nothing better than today's setting was found."
    if gain.value < 0:
        cost = page.amount(name, value.lstrip("-"))
        return f"Today's setting breaks a limit. Meeting it costs {cost} in {what or name}."
    # A share means nothing where the output may change its sign, as decibels do.
    share = f" ({gain.value / before:.0%})" if before > 0 and gain.value / before >= 0.005 else ""
    span = f", with a 90% interval of {low} to {high}" * (low != high)
    doubt = " That may be chance." * bool(gain.lower <= 0)
    amount = page.amount(name, value) + share
    return f"That improves {what or name} by {amount} on today's setting{span}.{doubt}"


def note_ends(page: Page, x: dict[str, Any], space: Space) -> None:
    decisions: Any = coding(space).decisions.items()
    ends = [
        name
        for name, item in decisions
        if hasattr(item, "low") and np.isclose(x[name], [item.low, item.high], 1e-9, 0).any()
    ]
    if ends:
        page.trust.append(
            f"The range of {words.joined(ends)} ends at the answer, so a wider one may do better."
        )


def optimum(page: Page, result: Optimum, question: Question) -> None:
    name, x = question.goal.objectives[0], named(result.x, question.space)
    page.question = f"Which setting gives {_aims(question)}?"
    page.state_limits(question)
    page.say_runs(result.history, result.stop_reason)
    if hasattr(result, "cost"):
        count = words.counted(len(context_of(result).history), "run")
        page.trust.append(
            f"They cost {words.number(result.cost)}, with {count} at the highest fidelity."
        )
    table = _outputs(page, result, question)
    facts = (
        f"{'the average ' * question.random}{name} is {page.amount(name, table['answer'].iloc[0])}"
    )
    setting = in_short(page, x, question.space)
    page.answer.append(verdict(result.feasible, "The best setting found", setting, facts))
    if (gain := result.improvement) is not None:
        before = result.value + question.goal.signs[0] * gain.value
        page.answer.append(gain_in_words(page, name, gain, before))
    if result.undecided:
        page.cautions.append(
            f"It is undecided whether {words.joined(result.undecided)} is within limits."
        )
    page.tables += [page.settings(question.space, today=today(question), answer=x), table]
    if len(misses := result.near_misses):
        page.details.append(
            ("Near misses that would be better", misses.rename(columns=page.titled))
        )
    if question.random:
        _noise(page, result)
    elif result.feasible:
        page.trust.append(
            "The simulator was run at exactly this setting. A better one may still exist."
        )
    note_ends(page, x, question.space)
    _around(page, result, question, x, "")
    page.draw(f"Each run's {name}, in the order in which they were made.", result.plot)


def _outputs(page: Page, result: Optimum, question: Question) -> pd.DataFrame:
    goal, history, rows = question.goal, context_of(result).history, {}
    at_start = np.all(context_of(result).start == history.X, axis=1)
    for name, value in result.outputs.items():
        runs = history.values([name])[:, 0]
        spread = np.nanmax(runs) - np.nanmin(runs)
        wanted = [f"as {'high' if goal.maximized[0] else 'low'} as possible"] * (
            name in goal.objectives
        )
        wanted += [words.within(*goal.constraints[name])] if name in goal.constraints else []
        row = rows[page.titled(name)] = {"wanted": ", and ".join(wanted)}
        if not question.random and np.isfinite(runs[at_start]).any():
            row["today"] = words.number(np.nanmean(runs[at_start]), spread)
        row["answer"] = words.number(value, spread)
        if question.random:
            row["answer"], low, high = words.rounded(value, *result.interval(0.9, name))
            row["90% interval"] = f"{low} to {high}"
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("output")


def _noise(page: Page, result: Optimum) -> None:
    count, limits = result.confirmations, result.limits["verdict"]
    source = f"{count} fresh runs at that setting" if count else "a model of all runs"
    page.trust.append(f"The simulator is random. What follows is by {source}.")
    for name, value in result.outputs.items():
        _, low, high = words.rounded(value, *result.interval(0.9, name))
        span = f"between {low} and {page.amount(name, high)}"
        sentence = f"With 90% confidence, the expected {name} is {span}."
        if low == high:
            sentence = f"{name} is {page.amount(name, low)}, and no noise shows in these digits."
        page.trust.append(sentence + (_VERDICTS[limits[name]] if name in limits else ""))


def _around(
    page: Page, result: Optimum | ParetoSet, question: Question, x: dict[str, Any], back: str
) -> None:
    """The model's view: its accuracy, the profiler and the map."""
    goal, region = question.goal, context_of(result).region
    try:
        # RSM's own model is only of its last few runs.
        model = model_of_runs(context_of(result)) if hasattr(result, "path") else result.model
        poor = judge(page, model)
    except (InputError, FitError) as error:
        page.cautions.append(
            f"The runs are too few for a model, so this is a first impression: {error}"
        )
        return
    if poor:
        qualify(
            page,
            f"The model of {words.joined(poor)} is poor, so the search had little to go by, and a "
            "much better setting may exist. More runs would tell.",
        )
    profile = Profile(page, model.snapshot(), context_of(result).space, x)
    profile.add_profiler(goal.constraints, back)
    limited = [profile.outputs.index(name) for name in goal.constraints]

    def assess(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        means, (low, high) = profile.means(X), goal.limits
        met = ((means[:, limited] >= low) & (means[:, limited] <= high)).all(1)
        return means[:, 0], met & region.allows(X.clip(region.low, region.high))

    if not region.has_equalities:
        profile.add_map(f"Predicted {page.titled(goal.objectives[0])}", assess, profile.ranked())


def pareto_set(page: Page, result: ParetoSet, question: Question) -> None:
    goal, table = question.goal, result.to_frame()
    page.question = f"Which settings give {_aims(question)}, and what does one cost in the other?"
    page.state_limits(question)
    page.say_runs(result.history, result.stop_reason)
    page.answer.append(
        f"Among {words.counted(len(table), 'setting')}, none is beaten in every objective at once."
        if result.feasible
        else "No setting was found that meets the limits. These are the nearest."
    )
    costs = result.value * goal.signs[: len(goal.objectives)]
    for j, name in enumerate(goal.objectives):
        best, worst = (
            words.number(result.value[own(costs[:, j]), j]) for own in (np.argmin, np.argmax)
        )
        page.answer.append(f"{name} goes from {best} at best to {page.amount(name, worst)}.")
    balanced = int(((costs - costs.min(0)) / (np.ptp(costs, axis=0) + 1e-300)).max(1).argmin())
    x = named(result.x[balanced], question.space)
    labels = pd.Index(
        [f"{i + 1}{' (balanced)' * (i == balanced)}" for i in range(len(table))], name="setting"
    )
    page.tables += [
        page.settings(question.space, today=today(question), balanced=x),
        table.rename(columns=page.titled).set_axis(labels),
    ]
    if question.random:
        source = "fresh runs at each setting" if result.source == "measured" else "a model"
        page.trust.append(f"The simulator is random. The figures are by {source}.")
        page.details.append(("90% intervals", _intervals(page, result, question).set_axis(labels)))
    if result.undecided:
        page.cautions.append(
            f"At some settings it is undecided whether {words.joined(result.undecided)} is within "
            "limits."
        )
    page.draw("The trade-off between the objectives.", result.plot)
    _around(page, result, question, x, "the balanced setting")


def _intervals(page: Page, result: ParetoSet, question: Question) -> pd.DataFrame:
    columns = {}
    for name in question.goal.outputs:
        ends = zip(*result.interval(0.9, name), strict=True)
        columns[page.titled(name)] = [f"{words.number(a)} to {words.number(b)}" for a, b in ends]
    return pd.DataFrame(columns)


def choice(page: Page, result: Choice, question: Question) -> None:
    name, table, level = (
        question.goal.objectives[0],
        result.to_frame(),
        words.percent(level_of(result)),
    )
    page.question = f"Which of {len(table)} alternatives gives {_aims(question)}?"
    page.state_limits(question)
    page.say_runs(result.history, result.stop_reason)
    x, others = named(result.x, question.space), len(result.contenders) - 1
    value = page.amount(name, words.number(result.value))
    facts = f"{'the average ' * question.random}{name} is {value}"
    page.answer.append(
        verdict(result.feasible, "The best", in_short(page, x, question.space), facts)
    )
    least = getattr(question.method, "indifference", None)
    if least is not None:
        margin = page.amount(name, words.exact(least))
        page.conditions.append(f"A difference of less than {margin} does not matter.")
    if others:
        page.cautions.append(
            f"{words.counted(others, 'other alternative')} may be as good; more runs would tell."
        )
    elif result.feasible and question.random:
        near = f", or within {margin} of it" if least is not None else ""
        page.answer.append(f"With {level} confidence, it is the best{near}.")
    if result.undecided:
        page.cautions.append(
            f"It is undecided whether {words.joined(result.undecided)} is within limits."
        )
    page.details.append((f"How much worse than the best each may be, at {level} for all", table))
    _alternatives(page, result, question)


def _alternatives(page: Page, result: Choice, question: Question) -> None:
    goal, table = question.goal, result.to_frame()
    inputs, contender = list(coding(question.space).of_decisions.whole), table.iloc[:, -3]
    means = table.iloc[:, -4 - len(result.outputs) : -4].set_axis(list(result.outputs), axis=1)
    limited, (low, high) = means[list(goal.constraints)], goal.limits
    chosen = (table[inputs].astype(object) == pd.Series(named(result.x, question.space))).all(
        axis=1
    )
    broken = ((limited < low) | (limited > high)).any(axis=1)
    kinds = pd.Series(
        np.select([chosen, contender, broken], STANDINGS[:3], STANDINGS[3]), table.index
    )
    objective = means[goal.objectives[0]]
    order = np.lexsort([goal.signs[0] * objective, ~contender, ~chosen])
    shown = table.iloc[:, :-3].rename(columns=page.titled).assign(verdict=kinds)
    page.tables.append(shown.iloc[order].rename_axis("row"))
    varied = table[[name for name in inputs if table[name].nunique() > 1]].astype(object)
    labels = [
        ", ".join(f"{n} {words.number(v)}" for n, v in row.items()) for _, row in varied.iterrows()
    ]
    bars = pd.DataFrame({"mean": objective, "standing": kinds}).set_axis(labels).iloc[order]
    title = f"{'average ' * question.random}{page.titled(goal.objectives[0])}"
    page.draw(f"Each alternative's {title}.", partial(draw_contenders, bars, title))
