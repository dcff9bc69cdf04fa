"""What a report says about a robust solution, or a frontier."""

from __future__ import annotations

import numbers
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from torchdase.errors import InputError
from torchdase.metamodel.protocol import Metamodel
from torchdase.methods.question import Question
from torchdase.methods.search.results import RobustOptimum
from torchdase.plots.searches import draw_cases
from torchdase.plots.style import RED
from torchdase.report import words
from torchdase.report.models import judge
from torchdase.report.page import MOST_OUTPUTS, Page
from torchdase.report.profiler import Profile
from torchdase.report.searches import (
    gain_in_words,
    in_short,
    named,
    note_ends,
    qualify,
    today,
    verdict,
)
from torchdase.robust import goals
from torchdase.robust.results import Frontier, Grounds, Solution, grounds_of
from torchdase.space.inputs import Uncertain
from torchdase.space.region import read_limits
from torchdase.space.space import coding


class Aim(NamedTuple):
    sought: str
    measure: str  # the goal's value, or the root of one that is a square
    has_unit: bool = True
    is_square: bool = False

    def shown(self, value: Any) -> Any:
        return np.sqrt(np.maximum(value, 0)) if self.is_square else value


def _aim(page: Page, goal: Any) -> Aim:
    name = goal.output
    way = "highest" if getattr(goal, "maximize", isinstance(goal, goals.MaxMean)) else "lowest"
    match goal:
        case goals.MinMean() | goals.MaxMean():
            measure = f"average {name}"
        case goals.MinVariance():
            return Aim(f"makes {name} vary least", f"standard deviation of {name}", is_square=True)
        case goals.SquaredLoss():
            target = page.amount(name, words.exact(goal.target))
            return Aim(f"keeps {name} closest to {target}", "typical miss", is_square=True)
        case goals.WeightedMetric():
            sought = f"best balances the {way} average {name} with its spread"
            return Aim(sought, "distance from the ideal", has_unit=False)
        case goals.SignalToNoise():
            sought = f"gives {name} the highest signal-to-noise ratio"
            return Aim(sought, "ratio in decibels", has_unit=False)
        case goals.CVaR():
            measure = f"average {name} in the worst {words.percent(1 - goal.probability)} of cases"
        case goals.Quantile():
            measure = f"{name} that {words.percent(goal.probability)} of cases are no worse than"
        case _:
            measure = f"{name} in the worst case"
    return Aim(f"gives the {way} {measure}", measure)


def _tolerance(error: Any) -> str:
    if isinstance(error, str | numbers.Real):
        return f"±{words.exact(error).lstrip('± ')}"
    return words.values_of(error if isinstance(error, Uncertain) else Uncertain(error)).partition(
        ": "
    )[2]


def _limits(page: Page, chance: goals.Chance) -> str:
    return words.within(chance.low, chance.high, page.units.get(chance.output, ""))


def _state(page: Page, grounds: Grounds) -> None:
    goal: Any = grounds.goal
    sources = [
        *(f"uncertain {grounds.space.names[j]}" for j in coding(grounds.space).uncertain),
        *["the tolerances"] * bool(grounds.tolerances),
    ]
    despite = f", despite {words.joined(sources, 4)}" * bool(sources)
    page.question = f"Which setting {_aim(page, goal).sought}{despite}?"
    unit = page.units.get(goal.output, "")
    if getattr(goal, "max_std", None) is not None:
        limit = words.within(None, goal.max_std, unit)
        page.conditions.append(f"The standard deviation of {goal.output} must be {limit}.")
    if isinstance(goal, goals.MinVariance):
        ends = (goal.min_mean, goal.max_mean) if goal.target is None else (goal.target,) * 2
        if ends != (None, None):
            page.conditions.append(
                f"On average, {goal.output} must be {words.within(*ends, unit)}."
            )
    for own in goal.chances:
        text = f"{own.output} must be {_limits(page, own)}"
        often = own.probability and f"{text} in {words.percent(own.probability)} of cases."
        page.conditions.append(often or f"On average, {text}.")


def solution(page: Page, result: Solution, question: Question | None) -> None:
    grounds = grounds_of(result)
    name, x = str(grounds.goal.output), named(result.x, grounds.space)
    _state(page, grounds)
    if question is not None:
        page.state_conditions(question)
        page.say_runs(result.history, result.stop_reason)  # type: ignore[attr-defined]
    # Digits far below the spread say nothing, however sure the model is of them.
    ends = result.interval(0.9).add([-result.std / 10, result.std / 10])
    mean, std = (words.rounded(getattr(result, key), *ends.loc[key])[0] for key in ("mean", "std"))
    facts = (
        f"the average {name} is {page.amount(name, mean)}, with a standard deviation of "
        f"{page.amount(name, std)}"
    )
    setting, start = in_short(page, x, grounds.space), today(question)
    page.answer.append(verdict(result.feasible, "The most robust setting found", setting, facts))
    before = grounds.dual.evaluate(start, grounds.goal) if start else None
    if before:
        page.answer.append(_gain(page, result, before))
    if not result.feasible:
        page.cautions.append(f"What falls short: {result.message}.")
    tolerances = {key: _tolerance(own) for key, own in grounds.tolerances.items()}
    page.tables.append(page.settings(grounds.space, tolerance=tolerances, today=start, answer=x))
    page.tables.append(_outcomes(page, result, before))
    note_ends(page, x, grounds.space)
    _say_source(page, result)
    _spreads(page, result, before)
    _around(page, result, x)
    _trade_off(page, result, question)


def _say_source(page: Page, result: Solution) -> None:
    if not isinstance(result, RobustOptimum):
        page.trust.append(
            "The figures come from a model of the runs, averaged over what is uncertain."
        )
        return
    source = "fresh runs at that setting" if result.source == "measured" else "a model of the runs"
    page.trust.append(f"The goal's value and the limits are by {source}.")
    if result.undecided:
        page.cautions.append(
            f"It is undecided whether {words.joined(result.undecided)} is within limits."
        )


def _gain(page: Page, result: Any, before: Solution) -> str:
    goal, gain = grounds_of(result).goal, result.improvement
    aim = _aim(page, goal)
    if aim.is_square:
        gain = type(gain)(
            *(aim.shown(result.value + own) - aim.shown(result.value) for own in gain)
        )
    unit = str(goal.output) * aim.has_unit
    text = gain_in_words(page, unit, gain, aim.shown(before.value), f"the {aim.measure}")
    return text + " Today's setting also breaks a limit." * (gain.value > 0 and not before.feasible)


def _outcomes(page: Page, result: Solution, before: Solution | None) -> pd.DataFrame:
    grounds, ends, rows = grounds_of(result), result.interval(0.9), dict[str, list[str]]()
    name, aim = str(grounds.goal.output), _aim(page, grounds.goal)
    unit = page.titled(name).removeprefix(name)
    labels = {
        "mean": f"average {name}{unit}",
        "std": f"standard deviation of {name}{unit}",
        "value": aim.measure + unit * aim.has_unit,
    }
    for key, label in labels.items():
        shown = aim.shown if key == "value" else float
        value, low, high = words.rounded(*map(shown, (getattr(result, key), *ends.loc[key])))
        earlier = words.number(shown(getattr(before, key))) if before else ""
        rows.setdefault(label, [earlier, value, f"{low} to {high}"])
    for i, own in enumerate(grounds.goal.chances):
        earlier = words.percent(grounds_of(before).chances[i]) if before else ""
        rows[f"cases with {own.output} {_limits(page, own)}"] = [
            earlier,
            words.percent(grounds.chances[i]),
            "",
        ]
    if isinstance(result, RobustOptimum) and len(result.limits):
        page.tables.append(result.limits.rename_axis("limit"))
    elif grounds.limits:
        limits = pd.DataFrame(grounds.limits).set_index("name").astype(float)
        page.details.append(("The limits, as the solver has them", limits))
    table = pd.DataFrame.from_dict(rows, "index", columns=["today", "answer", "90% interval"])
    return (table if before else table.drop(columns="today")).rename_axis("outcome")


def _spreads(page: Page, result: Solution, before: Solution | None) -> None:
    goal, settings = grounds_of(result).goal, {"answer": result, "today": before}
    for name in list(dict.fromkeys([goal.output, *(c.output for c in goal.chances)]))[
        :MOST_OUTPUTS
    ]:
        cases = {key: grounds_of(own).cases[str(name)] for key, own in settings.items() if own}
        asked = [end for c in goal.chances if c.output == name for end in (c.low, c.high)]
        asked += [getattr(goal, "target", None)] * (name == goal.output)
        marks = [own for own in asked if own is not None]
        if all(np.ptp(values) > 1e-9 * abs(values).max() for values, _ in cases.values()):
            caption = f"How {name} spreads.{' Dashed is what was asked.' * bool(marks)}"
            page.draw(caption, partial(draw_cases, cases, page.titled(str(name)), marks))


def _around(page: Page, result: Solution, x: dict[str, Any]) -> None:
    grounds = grounds_of(result)
    model, own = grounds.dual.model, coding(grounds.space)
    if not isinstance(model, Metamodel):
        return
    if poor := judge(page, model):
        qualify(
            page,
            f"The model of {words.joined(poor)} is poor, and these figures rest on it. Make more "
            "runs before you rely on them.",
        )
    centre = dict(zip(grounds.space, own.levels[2].tolist(), strict=True))
    at = {grounds.space.names[j]: centre[grounds.space.names[j]] for j in own.uncertain} | x
    whole = len(model.snapshot().observations.inputs.names) == len(grounds.space)
    profile = Profile(page, model.snapshot(), grounds.space if whole else own.decisions, at)
    limits = {c.output: read_limits("Chance", (c.low, c.high)) for c in grounds.goal.chances}
    profile.add_profiler(limits)
    names = [axis.name for axis in profile.axes]
    columns = [names.index(name) for name in own.decisions]

    aim = _aim(page, grounds.goal)

    def assess(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, met = grounds.assess(X[:, columns])
        return aim.shown(values), met

    ranked = [j for j in profile.ranked() if j in columns]
    profile.add_map(f"Predicted {aim.measure}", assess, ranked, 25)


def _trade_off(page: Page, result: Solution, question: Question | None) -> None:
    """It suits goals for which a higher or a lower mean is better."""
    grounds = grounds_of(result)
    plain = goals.nominal(grounds.goal)
    if isinstance(plain, goals.MinMean | goals.MaxMean) and result.feasible:
        with suppress(InputError):
            found = grounds.dual.frontier(
                8,
                maximize=isinstance(plain, goals.MaxMean),
                output=plain.output,
                chances=grounds.goal.chances,
                input_constraints=question and question.region,
                n_resamples=0,
            )
            if np.ptp(found.std) > 1e-3 * found.std.max():
                caption = f"The best average {plain.output} for each limit on its spread."
                page.draw(caption, partial(_draw_frontier, found, result))


def _draw_frontier(found: Frontier, result: Solution, axes: Axes) -> None:
    found.plot(axes)
    axes.plot(result.std, result.mean, "*", color=RED, markersize=16, label="answer")
    axes.legend()


def frontier(page: Page, result: Frontier) -> None:
    page.question = "What does a steadier output cost in its average?"
    (calm, best), (least, most) = (
        [words.number(own[i], np.ptp(own)) for i in (0, -1)] for own in (result.mean, result.std)
    )
    page.answer.append(
        f"The best average is {best}, with a standard deviation of {most}. The steadiest setting "
        f"has {least}, and an average of {calm}."
    )
    table = result.x.rename(columns=page.titled)
    moments = pd.DataFrame({"average": result.mean, "standard deviation": result.std})
    page.tables.append(
        pd.concat([table, moments], axis=1)
        .set_axis(range(1, len(table) + 1))
        .rename_axis("setting")
    )
    page.trust.append(
        "The figures come from a model of the runs. The picture's boxes show their doubt."
    )
    page.details.append(("90% regions", result.to_frame()))
    page.draw("The best average for each limit on the spread.", result.plot)
