"""Sequential bifurcation: finding the few important inputs by splitting groups of them."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from torchdase.errors import InputError, check_choice, check_count, check_probability, listing
from torchdase.methods.method import FINISHED, WAITING, Context, Proposal, Stop
from torchdase.methods.objectives import Objectives
from torchdase.methods.replay import Interruption, Lab, studied_outputs
from torchdase.methods.sampling import Analysis
from torchdase.methods.screening import results
from torchdase.methods.screening.group_tests import Decision, margin, sequential_test
from torchdase.methods.screening.results import Group, Screening
from torchdase.space.region import Region
from torchdase.space.space import Space

PerOutput = float | Mapping[str, float]


def per_output(name: str, given: Any, outputs: Sequence[str]) -> list[Any]:
    if not isinstance(given, Mapping):
        return [given] * len(outputs)
    if missing := [output for output in outputs if output not in given]:
        raise InputError(f"{name} has no value for the output {listing(missing)}.")
    return [given[output] for output in outputs]


@dataclass(frozen=True, eq=False)
class Bifurcation(Analysis):
    """Sequential bifurcation; see `screen`.

    An effect is the change in the output from an input's low level to its high one. That is twice
    the coefficient β of the input coded from −1 to 1.

    Args:
        threshold: An input is important if its effect is larger (Δ0). A dict by output screens
            several outputs at once.
        signs: By input: 1 if raising it raises the output, −1 if that lowers it, and 0 if that is
            unknown; such an input is tested alone. Inputs that are left out have 1. A sign can
            itself be a dict by output.
        order: Inputs to put last, in rising order of expected importance. Important inputs that
            are neighbours are found in fewer runs.
        groups: Lists of inputs that belong together, and are tested as the first groups.
        mirror: Also simulate each combination's mirror image, which frees the effects of
            two-factor interactions.
        replications: For a random simulator, the runs at each combination; with `detect`, the
            first ones.
        detect: The effect that must not be missed (Δ1). Giving it makes the tests sequential.
        alpha: The most often that an input at or below the threshold is called important.
        power: With `detect`, how surely an effect of that size is found, over all its splits.
        validate: End with the tests of whether the other inputs together really do little.
    """

    threshold: PerOutput
    _: KW_ONLY
    signs: Mapping[str, Any] | Sequence[int] | None = None
    order: Sequence[str] = ()
    groups: Sequence[Sequence[str]] = ()
    mirror: bool = False
    replications: int = 10
    detect: PerOutput | None = None
    alpha: float = 0.05
    power: float = 0.95
    validate: bool = False

    _prefers_crn = True

    def __post_init__(self) -> None:
        outputs = list(self.threshold) if isinstance(self.threshold, Mapping) else ["y"]
        lows = per_output("threshold", self.threshold, outputs)
        if not lows or not all(
            isinstance(low, numbers.Real) and 0 <= float(low) < math.inf for low in lows
        ):
            raise InputError(
                f"threshold must be a number that is not negative, not {self.threshold!r}."
            )
        if self.detect is not None:
            highs = per_output("detect", self.detect, outputs)
            if not all(
                isinstance(high, numbers.Real) and high > low
                for low, high in zip(lows, highs, strict=True)
            ):
                raise InputError("detect must be larger than threshold.")
        check_count("replications", self.replications, minimum=2)
        if (
            check_probability("alpha", self.alpha) >= 0.5
            or check_probability("power", self.power) <= 0.5
        ):
            raise InputError("alpha must be below 0.5, and power above it.")

    def _adapt(self, goal: Objectives) -> Objectives:
        return (
            Objectives.read(list(self.threshold), False, goal.constraints or None)
            if isinstance(self.threshold, Mapping)
            else goal
        )

    def _check(self, space: Space, region: Region, goal: Objectives) -> None:
        super()._check(space, region, goal)
        results.levels(space, middle=False)
        _Chain(self, space, goal.objectives)

    def _replay(self, context: Context) -> _Search:
        search = _Search(self, context)
        search.run()
        return search

    def _propose(self, context: Context, count: int) -> Proposal | Stop:
        search = self._replay(context)
        if not search.wanted:
            return Stop(WAITING if search.waiting else FINISHED)
        # If the budget ends in mid-step, it was spent on the largest groups.
        ordered = [proposal for _, proposal in sorted(search.wanted, key=lambda pair: -pair[0])]
        return Proposal(results.merged([proposal.X for proposal in ordered]), ordered[0].purpose)

    def _conclude(self, context: Context, history: pd.DataFrame, stop_reason: str) -> Screening:
        search = self._replay(context)
        chain = search.chain
        return results.conclude(
            context.space,
            search.outputs,
            chain.order,
            chain.signs,
            search.groups,
            search.validation,
            self.alpha,
            history,
            stop_reason,
        )


class _Chain:
    """The inputs in one order. Combination j has the first j of them switched."""

    def __init__(self, method: Bifurcation, space: Space, outputs: Sequence[str]) -> None:
        position = {name: j for j, name in enumerate(space)}

        def index(option: str, name: str) -> int:
            if name not in position:
                check_choice(f"An input in {option}", name, position)
            return position[name]

        signs, given = np.ones((len(space), max(1, len(outputs))), dtype=int), method.signs
        if given is not None and not isinstance(given, Mapping):
            if len(given) != len(space):
                raise InputError(
                    f"signs must be a dict, or have a sign for each of the {len(space)} inputs."
                )
            given = dict(zip(space, given, strict=True))
        for name, sign in (given or {}).items():
            own = (
                [value or 0 for value in per_output(f"signs[{name!r}]", sign, outputs or [""])]
                if outputs or not isinstance(sign, Mapping)
                else [1]
            )
            if not set(own) <= {-1, 0, 1}:
                raise InputError(f"signs[{name!r}] must be 1, -1 or 0, not {sign!r}.")
            signs[index("signs", name)] = own
        rank, label = np.full(len(space), -1), np.full(len(space), -1)
        rank[[index("order", name) for name in method.order]] = range(len(method.order))
        for number, group in enumerate(method.groups):
            members = [] if isinstance(group, str) else [index("groups", name) for name in group]
            if not members or (label[members] >= 0).any():
                raise InputError("groups must be lists of inputs, with no input in two of them.")
            label[members] = number
        # A switch moves the first output up. Inputs share a group only if all outputs then agree.
        self.switch = np.where(signs[:, 0] < 0, -1, 1)
        patterns = signs * self.switch[:, None]
        alone = np.where((signs == 0).any(1), np.arange(len(space)), -1)
        kind = np.unique(np.column_stack([alone, label, -patterns]), axis=0, return_inverse=True)[
            1
        ].ravel()
        self.order, self.signs = np.lexsort((rank, kind)), signs
        self.patterns = patterns[self.order]
        self.borders = [0, *(np.flatnonzero(np.diff(kind[self.order])) + 1).tolist(), len(space)]
        low, high = results.levels(space, middle=False)
        self._off, self._on = np.where(self.switch > 0, [low, high], [high, low])
        self._place = self.order.argsort()

    def combination(self, j: int, mirrored: bool = False) -> np.ndarray:
        return np.where((self._place < j) != mirrored, self._on, self._off)


@dataclass
class _Search:
    method: Bifurcation
    context: Context
    groups: list[Group] = field(default_factory=list)
    wanted: list[tuple[float, Proposal]] = field(default_factory=list)  # with their urgency
    waiting: bool = False
    validation: pd.DataFrame | None = None

    def __post_init__(self) -> None:
        method, context = self.method, self.context
        self.outputs = studied_outputs(context) or ("",)
        self.chain = _Chain(method, context.space, self.outputs)
        self.lab = Lab(context, self.outputs)
        self.lows = np.array(per_output("threshold", method.threshold, self.outputs), dtype=float)
        self.first = method.replications if context.random else 1
        depth = 1 + math.ceil(math.log2(max(np.diff(self.chain.borders))))
        self.error = min(method.alpha / len(self.outputs), (1 - method.power) / depth)

    def run(self) -> None:
        borders = self.chain.borders
        for start, stop in itertools.pairwise(borders):
            self._visit(start, stop, 0, np.full(len(self.outputs), np.inf))
        if self.method.validate and not self.wanted and not self.waiting:
            self._attempt(0.0, self._validate)

    def _attempt(self, urgency: float, action: Any, *arguments: Any) -> Any:
        """None if the action needs runs, which are noted so that other groups can go on."""
        try:
            return action(*arguments)
        except Interruption as interruption:
            if isinstance(interruption.following, Proposal):
                self.wanted.append((urgency, interruption.following))
            self.waiting = True
            return None

    def _estimates(self, start: int, stop: int, count: int) -> np.ndarray:
        """(replications, outputs): the group's effect, in the direction that its signs promise."""
        flips = (False, True) if self.method.mirror else (False,)
        X = np.array([self.chain.combination(j, flip) for flip in flips for j in (start, stop)])
        values = self.lab.observe(X, count, "screening")
        change = values[1] - values[0]
        if self.method.mirror:
            change = (change - (values[3] - values[2])) / 2
        pattern = self.chain.patterns[start]
        return change[np.isfinite(change).all(1)] * np.where(pattern == 0, 1, pattern)

    def _decide(self, estimates: np.ndarray, j: int, single: bool, signed: bool) -> Decision:
        method, low = self.method, self.lows[j]
        sides = [estimates] if signed else [estimates, -estimates]
        if method.detect is None or not self.context.random:
            # A group is split on its estimate alone, since a mistake there loses all its inputs.
            alpha = method.alpha / len(self.outputs) / len(sides)
            rounding = 1e-12 * np.abs(estimates).max()
            return Decision(
                any(side.mean() - single * margin(side, alpha) > low + rounding for side in sides)
            )
        high = per_output("detect", method.detect, self.outputs)[j]
        first = min(self.first, len(estimates))
        found = [sequential_test(side, first, low, high, self.error / len(sides)) for side in sides]
        return Decision(True) if any(d.important for d in found) else max(found)

    def _test(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray | None]:
        """The estimates, and for each output whether they are important; None if runs failed."""
        count = self.first
        while True:
            estimates = self._estimates(start, stop, count)
            if len(estimates) < min(2, count) or 2 * len(estimates) < count:
                return estimates, None
            found = [
                self._decide(column, j, stop - start == 1, self.chain.patterns[start, j] != 0)
                for j, column in enumerate(estimates.T)
            ]
            # A group that is split anyway need not wait for the other outputs.
            important = np.array([decision.important for decision in found])
            wanted = 0 if important.any() and stop - start > 1 else max(d.wanted for d in found)
            if not wanted:
                return estimates, important
            count += wanted - len(estimates)

    def _visit(self, start: int, stop: int, depth: int, bound: np.ndarray) -> None:
        urgency = float(np.max(bound / np.where(self.lows > 0, self.lows, 1)))
        found = self._attempt(urgency, self._test, start, stop)
        if found is None:
            self.groups.append(Group(start, stop, depth, "unresolved", None, bound))
            return
        estimates, important = found
        if important is None:
            self.groups.append(Group(start, stop, depth, "failed", None, bound))
            return
        size = np.where(
            self.chain.patterns[start] == 0, np.abs(estimates.mean(0)), estimates.mean(0)
        )
        bound = np.minimum(
            bound, size + [margin(column, self.method.alpha) for column in estimates.T]
        )
        verdict = (
            "unimportant" if not important.any() else "important" if stop - start == 1 else "split"
        )
        self.groups.append(Group(start, stop, depth, verdict, estimates, bound))
        if verdict == "split":
            middle = self._middle(start, stop)
            self._visit(start, middle, depth + 1, bound)
            self._visit(middle, stop, depth + 1, bound)

    def _middle(self, start: int, stop: int) -> int:
        """The first part is the largest power of two; or near it, if the simulator fails there."""
        best = start + 2 ** ((stop - start - 1).bit_length() - 1)
        for middle in sorted(
            range(max(start + 1, best - 2), min(stop, best + 3)), key=lambda j: abs(j - best)
        ):
            try:
                if len(self._estimates(start, middle, self.first)) >= min(2, self.first):
                    return middle
            except Interruption:
                return middle
        return best

    def _validate(self) -> None:
        chain, space = self.chain, self.context.space
        unimportant = np.ones(len(space), bool)
        unimportant[[chain.order[g.start] for g in self.groups if g.verdict == "important"]] = False
        if not unimportant.any():
            return
        low, high, centre = results.levels(space, middle=True)
        tables = {}
        for j, output in enumerate(self.outputs):
            ends = np.where(chain.signs[:, j] < 0, [high, low], [low, high])
            X = np.vstack([np.where(unimportant, ends, centre), centre])
            values = self.lab.observe(X, self.first, "validation")[..., j]
            tables[output] = results.validation_tests(
                values, unimportant.sum() * self.lows[j], self.lows[j], self.method.alpha
            )
        self.validation = (
            tables[self.outputs[0]] if len(tables) == 1 else pd.concat(tables, names=["output"])
        )
