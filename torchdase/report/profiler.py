"""Pictures of a model around one setting: the profiler's data, and the map."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from torchdase._numerics.devices import as_float64, grad_mode, to_numpy
from torchdase._numerics.streams import sobol_points
from torchdase.metamodel.protocol import FittedModel
from torchdase.metamodel.spaces import space_for
from torchdase.plots.maps import Dimension, draw_map
from torchdase.report.formulas import formulas, packed
from torchdase.report.page import MOST_OUTPUTS, Page
from torchdase.space.inputs import Ordinal, bounds, count_of, is_stepped, stretch
from torchdase.space.space import Space, coding

Assess = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

# The points along a curve, and those over the space at which the exact band is kept.
_CURVE, _ANCHORS = 33, 400
_MOST_INPUTS, _MOST_STEPS = 24, 200
# A larger model has its curves drawn only through the one setting.
_MOST_BYTES = 2_000_000


@dataclass(frozen=True)
class Axis:
    """The values that an input is shown over. A word is its index."""

    name: str
    low: float
    high: float
    log: bool
    words: tuple[Any, ...]
    steps: np.ndarray | None  # all of its values, if they are few

    def at(self, unit: np.ndarray) -> np.ndarray:
        if self.steps is None:
            return stretch(unit, self.low, self.high, self.log)
        return self.steps[np.rint(unit * (len(self.steps) - 1)).astype(int)]

    def curve(self, count: int = _CURVE) -> np.ndarray:
        return np.unique(self.at(np.linspace(0, 1, len(self.words) or count)))


def _axes(model: FittedModel, space: Space | None) -> list[Axis]:
    """Those of the space, but no wider than the runs where nothing else bounds an input."""
    own, found = model.observations, []
    box = coding(space_for(own, space)).box
    for name, log, words, x in zip(
        own.inputs.names, own.inputs.logs, own.inputs.words, to_numpy(own.X).T, strict=True
    ):
        item: Any = box[name]
        low, high = bounds(item)
        if not words and high - low > 20 * np.ptp(x) > 0 and not log:
            low, high, item = x.min(), x.max(), None
        steps = np.arange(len(words), dtype=float) if words else None
        if steps is None and is_stepped(item) and count_of(item) <= _MOST_STEPS:
            steps = _steps(item)
        found.append(Axis(name, float(low), float(high), log, words, steps))
    return found


def _steps(item: Any) -> np.ndarray:
    if isinstance(item, Ordinal):
        return np.array(item.values, dtype=float)
    return np.linspace(*bounds(item), int(count_of(item))).round(14)


class Profile:
    """A model around a setting, by default the middle of its runs."""

    def __init__(
        self,
        page: Page,
        model: FittedModel,
        space: Space | None = None,
        at: Mapping[str, Any] | None = None,
    ) -> None:
        own = model.observations
        self.page, self.model, self.axes, self.marked = (
            page,
            model,
            _axes(model, space),
            at is not None,
        )
        self.X, self.outputs = to_numpy(own.X), own.outputs.names
        middle = own.inputs.frame(np.quantile(self.X, [0.5], axis=0, method="lower"))
        given = {name: value for name, value in (at or {}).items() if name in middle}
        self.at = to_numpy(own.read(middle.assign(**given)))[0]

    def _spread(self, count: int, seed: int) -> np.ndarray:
        return self._on_axes(sobol_points(count, len(self.axes), np.random.default_rng(seed)))

    def _on_axes(self, unit: np.ndarray) -> np.ndarray:
        """Map points (a, k) from the unit cube to the ranges of the inputs."""
        pairs = zip(self.axes, unit.T, strict=True)
        return np.column_stack([axis.at(column) for axis, column in pairs])

    @cached_property
    def _predictor(self) -> Any:
        device = self.model.observations.device
        return self.model.draws(
            0, lambda n: as_float64(self._spread(n, 0), device), np.random.default_rng(0)
        )

    @grad_mode(False)
    def means(self, X: np.ndarray) -> np.ndarray:
        """(a, outputs), without the cost of their variances."""
        return to_numpy(self._predictor(as_float64(X, self.model.observations.device))[0])

    @cached_property
    def influence(self) -> np.ndarray:
        """(inputs, outputs): Jansen's total indices, roughly, scaled to add up to 1."""
        # Two scrambles of one sequence are correlated, so the samples are halves of a wider one.
        unit = sobol_points(128, 2 * len(self.axes), np.random.default_rng(1))
        first, second = map(self._on_axes, np.hsplit(unit, 2))
        base, columns = self.means(first), np.arange(len(self.axes))
        changes = [self.means(np.where(columns == j, second, first)) - base for j in columns]
        effects = np.nan_to_num(np.square(changes).mean(1))
        return effects / (effects.sum(0) + 1e-300)

    def ranked(self, output: int = 0) -> list[int]:
        """The inputs by what they do to an output, and then to the others."""
        weights = self.influence[:, output] + 0.5 * self.influence.mean(1)
        return np.argsort(-weights, kind="stable").tolist()

    def add_profiler(
        self, limits: Mapping[str, tuple[float, float]] | None = None, back: str = ""
    ) -> None:
        """`back` names the setting, for the button that returns to it."""
        shown, names = sorted(self.ranked()[:_MOST_INPUTS]), self.outputs[:MOST_OUTPUTS]
        curves = {j: self.axes[j].curve() for j in shown}
        columns = np.arange(len(self.axes))
        anchors = np.vstack(
            [self.at, *(np.where(columns == j, own[:, None], self.at) for j, own in curves.items())]
        )
        model = formulas(self.model, len(names), len(anchors))
        if len(json.dumps(model)) > _MOST_BYTES:
            model = None
        if model is not None:
            anchors = np.vstack([anchors, self._spread(_ANCHORS, 3)])
        found = self.model.predict(anchors)
        moments = [
            to_numpy(own).reshape(len(anchors), -1) for own in (found.mean, *found.interval(0.9))
        ]
        outputs = [
            {
                "name": name,
                "unit": self.page.units.get(name, ""),
                "limits": [
                    end if np.isfinite(end) else None
                    for end in (limits or {}).get(name, [np.nan] * 2)
                ],
                **{
                    key: packed(own[:, j])
                    for key, own in zip(("mean", "lower", "upper"), moments, strict=True)
                },
            }
            for j, name in enumerate(names)
        ]
        levels = self.model.observations.inputs.levels
        inputs = [
            {
                "name": self.page.titled(axis.name),
                **{key: getattr(axis, key) for key in ("low", "high", "log")},
                "words": [*map(str, axis.words)],
                "categorical": bool(levels[j]),
                "steps": None if axis.steps is None else axis.steps.tolist(),
                "curve": curves[j].tolist() if j in curves else None,
            }
            for j, axis in enumerate(self.axes)
        ]
        back = back or ("the answer" if self.marked else "the middle")
        self.page.profilers.append(
            {
                "inputs": inputs,
                "outputs": outputs,
                "anchors": packed(anchors),
                "model": model,
                "back": back,
            }
        )

    def add_map(self, title: str, assess: Assess, among: list[int], size: int = 61) -> None:
        """Over the first two of the inputs `among` that vary."""
        axes = [(j, self.axes[j]) for j in among if np.ptp(self.X[:, j]) > 0][:2]
        if len(axes) < 2:
            return
        dimensions = [
            Dimension(
                j,
                self.page.titled(own.name),
                own.curve()
                if own.words
                else stretch(np.linspace(0, 1, size), own.low, own.high, own.log),
                own.log,
                own.words,
            )
            for j, own in axes
        ]
        others = "as in the answer" if self.marked else "at their medians"
        rest = f", with the others {others}" * (len(self.axes) > 2)
        self.page.draw(
            f"{title} over the two inputs that matter most{rest}.",
            lambda ax: draw_map(ax, dimensions, assess, self.at, title, self.X, self.marked),
        )
