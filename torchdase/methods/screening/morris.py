"""Morris's elementary effects, which need no signs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
import pandas as pd

from torchdase._numerics.streams import Purpose, stream
from torchdase.errors import InputError, NotFittedError, check_count, listing
from torchdase.methods.answers.intervals import Mean
from torchdase.methods.method import Context, Proposal, Stop
from torchdase.methods.objectives import Objectives
from torchdase.methods.replay import Lab, following, studied_outputs
from torchdase.methods.sampling import Analysis
from torchdase.methods.screening import results
from torchdase.sensitivity.shares import read_groups
from torchdase.space.inputs import Categorical, count_of
from torchdase.space.region import Region
from torchdase.space.space import Space, coding

Groups = Mapping[str, Sequence[str]] | Sequence[Sequence[str]] | None


@dataclass(frozen=True, repr=False, eq=False)
class ElementaryEffects(results.Shortlist):
    """The result of Morris's method. Effects are scaled to an input's whole range.

    `to_frame()` has their mean `mu`, their mean size `mu_star` with a 90% interval, and their
    standard deviation `sigma`, which shows curvature or interactions. A group, or an input with
    more than two categories, has no direction and so no `mu`.

    Attributes:
        important: The inputs whose `mu_star` is above the threshold, the largest first.
        effects: `mu_star` by input; with several outputs, a column for each.
        space: The important inputs, for the next study.
        fixed: A central value for each of the others.
        stop_reason: Why the study ended.
        history: A row for each run.
    """

    _table: pd.DataFrame
    _members: dict[str, list[int]]

    def _kept(self) -> list[str]:
        return [self._space.names[j] for label in self.important for j in self._members[label]]

    def to_frame(self) -> pd.DataFrame:
        return self._table.copy()

    def _heading(self) -> str:
        return f"Elementary effects; important: {listing(self.important) or 'none'}"


@dataclass(frozen=True, eq=False)
class Morris(Analysis):
    """Random paths that change one input at a time, k + 1 runs each; see `morris`.

    Args:
        threshold: An input is important if its effects' mean size is larger; by default, a tenth
            of the largest.
        trajectories: How many paths. A random simulator keeps its random numbers along each.
        levels: An even number of levels for each input. A step in a categorical one goes between
            two of its own.
        groups: Inputs that change together and share an effect, which saves runs: lists of names,
            or a dict of such lists by the groups' names.
    """

    threshold: float | None = None
    _: KW_ONLY
    trajectories: int = 10
    levels: int = 4
    groups: Groups = None

    def __post_init__(self) -> None:
        check_count("trajectories", self.trajectories, minimum=2)
        if check_count("levels", self.levels, minimum=2) % 2:
            raise InputError(
                f"levels must be even, so that all are equally likely, not {self.levels}."
            )
        if self.threshold is not None and not (
            isinstance(self.threshold, int | float) and self.threshold >= 0
        ):
            raise InputError(
                f"threshold must be a number that is not negative, not {self.threshold!r}."
            )

    def _check(self, space: Space, region: Region, goal: Objectives) -> None:
        super()._check(space, region, goal)
        self._members(space)

    def _members(self, space: Space) -> dict[str, list[int]]:
        groups = self.groups
        if isinstance(groups, list | tuple):
            groups = {" + ".join(map(str, names)): names for names in groups}
        return read_groups(space, groups)

    def _paths(self, context: Context) -> tuple[np.ndarray, np.ndarray]:
        """The points (paths, groups + 1, k), and the step at which each group changes."""
        space, k, half = context.space, len(context.space), self.levels // 2
        members, group = self._members(space), np.empty(k, int)
        for number, columns in enumerate(members.values()):
            group[columns] = number
        two = [isinstance(own, Categorical) or count_of(own) < 3 for own in space.values()]
        paths, steps = [], []
        for path in range(self.trajectories):
            rng = stream(context.seed, Purpose.DESIGN, path)
            start, step = rng.integers(self.levels, size=k), rng.permutation(len(members))
            changed = np.arange(len(members) + 1)[:, None] > step[group]
            level = np.where(changed, (start + half) % self.levels, start)
            coded = np.where(two, np.where(level < half, -1, 1), 2 * level / (self.levels - 1) - 1)
            X = coding(space).from_coded(coded)
            for j, own in enumerate(coding(space).inputs.levels):
                if len(own) > 2:
                    X[:, j] = rng.permutation(len(own))[changed[:, j].astype(int)]
            paths.append(X)
            steps.append(step)
        return np.array(paths), np.array(steps)

    def _observe(self, context: Context, paths: np.ndarray, partial: bool) -> np.ndarray:
        lab = Lab(context, studied_outputs(context), partial=partial)
        streams = np.arange(len(paths)).repeat(paths.shape[1])
        values = lab.observe(
            paths.reshape(-1, paths.shape[-1]), 1, "screening", context.random, streams
        )
        return values.reshape(*paths.shape[:2], -1)

    def _propose(self, context: Context, count: int) -> Proposal | Stop:
        return following(lambda: self._observe(context, self._paths(context)[0], partial=False))

    def _conclude(
        self, context: Context, history: pd.DataFrame, stop_reason: str
    ) -> ElementaryEffects:
        space, names, (paths, steps) = context.space, studied_outputs(context), self._paths(context)
        changes = np.take_along_axis(
            np.diff(self._observe(context, paths, partial=True), axis=1), steps[..., None], 1
        )
        moves = (coding(space).to_coded(paths[:, -1]) - coding(space).to_coded(paths[:, 0])) / 2
        members, many = self._members(space), [len(own) > 2 for own in coding(space).inputs.levels]
        signed = [len(own) == 1 and not many[own[0]] for own in members.values()]
        moves = np.where(many, 1, moves)
        moves = np.column_stack(
            [
                moves[:, own[0]] if len(own) == 1 else abs(moves[:, own]).mean(1)
                for own in members.values()
            ]
        )
        effects = changes / np.where(moves == 0, np.nan, moves)[..., None]
        if not names or (np.isfinite(effects).sum(0) < 2).any():
            raise NotFittedError("Some input has fewer than two effects; more runs must succeed.")
        tables = {}
        for name, own in zip(names, np.moveaxis(effects, -1, 0), strict=True):
            frame = pd.DataFrame(own, columns=list(members))
            size = frame.abs().mean()
            lower, upper = np.transpose(
                [Mean.of(own.dropna().abs().to_numpy()).interval(0.9) for _, own in frame.items()]
            )
            tables[name] = pd.DataFrame(
                {
                    "mu": frame.mean().where(signed),
                    "mu_star": size,
                    "lower": lower,
                    "upper": upper,
                    "sigma": frame.std(),
                }
            )
        sizes = pd.DataFrame(
            {name: table["mu_star"] for name, table in tables.items()}
        ).sort_values(names[0], ascending=False)
        limits = sizes.max() / 10 if self.threshold is None else self.threshold
        important, flat = sizes.index[(sizes > limits).any(axis=1)].tolist(), len(names) == 1
        table = (
            tables[names[0]].loc[sizes.index]
            if flat
            else pd.concat(tables, names=["output", "input"])
        )
        return ElementaryEffects(
            important,
            sizes[names[0]] if flat else sizes,
            stop_reason,
            history,
            space,
            table,
            members,
        )
