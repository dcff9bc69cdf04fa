"""What screening has found."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.stats

from torchdase.errors import InputError, StudyWarning, listing, warn
from torchdase.methods.screening.group_tests import margin, standard_error
from torchdase.results import Result
from torchdase.space.space import Space, coding


class Group(NamedTuple):
    """Neighbours in the order of switching, from `start` up to `stop`."""

    start: int
    stop: int
    depth: int
    verdict: str  # "split", "important", "unimportant", "unresolved" or "failed"
    estimates: np.ndarray | None  # (replications, outputs)
    bound: np.ndarray  # (outputs,), on the effect of any of its inputs


def levels(space: Space, middle: bool) -> np.ndarray:
    """Each input's low and high level, and if asked its centre."""
    many = [
        name for name, own in zip(space, coding(space).inputs.levels, strict=True) if len(own) > 2
    ]
    if many:
        raise InputError(
            f"Screening compares two levels, and {listing(many)} has more. Choose two."
        )
    return coding(space).levels[: 2 + middle]


def merged(requests: Sequence[np.ndarray]) -> np.ndarray:
    """The runs that satisfy all requests, where two for the same point overlap."""
    granted, runs = Counter[bytes](), []
    for X in requests:
        asked = Counter[bytes]()
        for x in X:
            key = x.tobytes()
            asked[key] += 1
            if asked[key] > granted[key]:
                granted[key] += 1
                runs.append(x)
    return np.array(runs)


def validation_tests(
    values: np.ndarray, limit: float, threshold: float, alpha: float
) -> pd.DataFrame:
    """From runs (3, replications) with the unimportant inputs low, high and at their centres."""
    low, high, centre = values[:, np.isfinite(values).all(0)]
    rows = {}
    for name, differences, allowed in [
        ("total effect", high - low, limit),
        ("curvature", centre - (low + high) / 2, 0.0),
    ]:
        mean = differences.mean() if len(differences) else np.nan
        error = standard_error(differences)
        excess = (mean if allowed or name == "total effect" else abs(mean)) - allowed
        p_value = np.nan
        if error > 1e-10 * np.abs(low).max(initial=0):
            p_value = scipy.stats.t.sf(excess / error, len(differences) - 1) * (
                1 + (name == "curvature")
            )
        elif name == "curvature":
            # Without noise any curvature is significant, so it is held against the threshold.
            allowed, excess = threshold, excess - threshold
        rows[name] = {
            "estimate": mean,
            "limit": allowed,
            "p_value": p_value,
            "rejected": bool(excess > 0 if np.isnan(p_value) else p_value < alpha),
        }
    return pd.DataFrame(rows).T.infer_objects()


@dataclass(frozen=True, repr=False, eq=False)
class Shortlist(Result):
    """What every kind of screening gives."""

    important: list[str]
    effects: Any
    stop_reason: str
    history: pd.DataFrame
    _space: Space

    def _kept(self) -> list[str]:
        return self.important

    @property
    def space(self) -> Space:
        """The inputs that may matter, for the next study."""
        kept = set(self._kept())
        if not kept:
            raise InputError("No input is important, so there is no space left to study.")
        return Space({name: item for name, item in self._space.items() if name in kept})

    @property
    def fixed(self) -> dict[str, Any]:
        """A central value for each of the other inputs."""
        centre = coding(self._space).frame(coding(self._space).levels[2:])
        kept = set(self._kept())
        return {
            name: value for name, value in centre.to_dict("records")[0].items() if name not in kept
        }


@dataclass(frozen=True, repr=False, eq=False)
class Screening(Shortlist):
    """The result of sequential bifurcation.

    Attributes:
        important: The names of the important inputs, the largest effect first.
        effects: The change from low to high level, for each input that was measured alone; with
            several outputs, a column for each.
        upper_bounds: For all other inputs, a bound on the size of the effect.
        unresolved: The inputs that may still be important, if the study stopped early.
        groups: Every group that was tested, in the order of a walk down the tree.
        validation: The tests of the unimportant inputs together, if they were asked for.
        space: The important and unresolved inputs, for the next study.
        fixed: A central value for each of the others.
        stop_reason: Why the study ended.
        history: A row for each run.
    """

    upper_bounds: Any
    unresolved: list[str]
    groups: pd.DataFrame
    validation: pd.DataFrame | None

    def _kept(self) -> list[str]:
        return [*self.important, *self.unresolved]

    def to_frame(self) -> pd.DataFrame:
        table = (
            self.effects.to_frame("effect") if isinstance(self.effects, pd.Series) else self.effects
        )
        return table.loc[self.important]

    def _heading(self) -> str:
        text = f"{len(self.important)} of {len(self._space)} inputs are important"
        text += f", after {len(self.history)} runs"
        if self.unresolved:
            bound = np.max(self.upper_bounds.loc[self.unresolved].to_numpy())
            text += f". {len(self.unresolved)} are unresolved, with effects of at most {bound:.4g}"
        return text


def _has_wrong_sign(group: Group, whole: Group, signed: np.ndarray, alpha: float) -> bool:
    if group.estimates is None:
        return False
    slack = np.array([margin(column, alpha) for column in group.estimates.T])
    size = max(np.abs(g.estimates).max() for g in (whole, group) if g.estimates is not None)
    return bool(((group.estimates.mean(0) + slack < -1e-9 * size) & signed).any())


def conclude(
    space: Space,
    outputs: Sequence[str],
    order: np.ndarray,
    signs: np.ndarray,
    groups: list[Group],
    validation: pd.DataFrame | None,
    alpha: float,
    history: pd.DataFrame,
    stop_reason: str,
) -> Screening:
    names, effects, rows = np.array(space.names, dtype=object)[order], {}, []
    bounds: dict[str, np.ndarray] = {}
    important, unresolved, wrong = [], [], []
    for group in groups:
        members, own = names[group.start : group.stop].tolist(), signs[order[group.start]]
        mean = np.full(len(outputs), np.nan) if group.estimates is None else group.estimates.mean(0)
        # All the groups share alpha, or one of many would always seem wrong.
        if _has_wrong_sign(group, groups[0], own != 0, alpha / len(groups) / len(outputs)):
            wrong.append(members)
        if len(members) == 1 and group.estimates is not None:
            effects[members[0]] = mean * np.where(own == 0, -1 if own[0] < 0 else 1, own)
        elif group.verdict != "split":
            bounds |= dict.fromkeys(members, group.bound.clip(0))
        important += members * (group.verdict == "important")
        unresolved += members * (group.verdict in ("unresolved", "failed"))
        labels = ["effect"] if len(outputs) == 1 else [f"effect on {output}" for output in outputs]
        cells = {
            "first": members[0],
            "last": members[-1],
            "start": group.start,
            "size": len(members),
            "depth": group.depth,
            "verdict": group.verdict,
        }
        rows.append(cells | dict(zip(labels, mean, strict=True)))
    if wrong:
        warn(
            f"The effect of {listing(min(wrong, key=len))} has the wrong sign, so effects may have "
            "cancelled, and important inputs may be missed. Correct signs, or set them to 0.",
            StudyWarning,
        )
    if any(group.verdict == "failed" for group in groups):
        warn("Failed runs leave some inputs unresolved.", StudyWarning)
    if validation is not None and validation["rejected"].any():
        warn(
            "Together, the inputs that were found unimportant do matter; see validation.",
            StudyWarning,
        )

    def table(cells: dict[str, np.ndarray]) -> Any:
        frame = pd.DataFrame(
            np.reshape(list(cells.values()), (-1, len(outputs))), list(cells), list(outputs)
        )
        return frame.iloc[:, 0] if len(outputs) == 1 else frame

    effects = dict(sorted(effects.items(), key=lambda item: -abs(item[1][0])))
    important = [name for name in effects if name in important]
    return Screening(
        important,
        table(effects),
        stop_reason,
        history,
        space,
        table(bounds),
        unresolved,
        pd.DataFrame(rows),
        validation,
    )


def input_count(screening: Screening) -> int:
    return len(screening._space)
