"""Where each move looks, and with which model: a global one, and a local one for each basin.

A local model resolves what the global one smooths over. Its trust region follows the best point,
grows after a success, and shrinks after a failure, unless noise could explain that failure.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchdase._numerics.devices import to_numpy
from torchdase.methods.search import tuning
from torchdase.methods.search.models.exact import ExactModelling, ranking
from torchdase.methods.search.models.protocol import Model, Modelling, UncertainModel
from torchdase.methods.search.regions.trust_region import TrustRegion, across_a_ridge, stretch_by
from torchdase.methods.search.schedule import Move
from torchdase.methods.search.targets.aims import Aim
from torchdase.space.region import Box

# The signal across a trust region is measured at so many points.
_PROBES = 64
# Rivals of the best basin are sought among so many of the most promising points.
_RIVAL_POINTS = 200


@dataclass(frozen=True)
class Basin:
    """What one move works on."""

    move: Move
    model: Model
    centre: np.ndarray  # the best point that was run
    box: Box
    noise_limited: bool = False


class Basins:
    def __init__(self, modelling: Modelling) -> None:
        self.modelling, self.cells, self.rng = modelling, modelling.cells, modelling.rng
        self.options, self.context = modelling.options, modelling.context
        self.state, self.region = modelling.state, modelling.context.region
        self.is_exact = isinstance(modelling, ExactModelling)
        for move, trust in list(self.state.trust_regions.items()):
            # Its centre may have become a penalty, or broken a new constraint on the inputs.
            if not (self.cells.at(np.array([trust.centre])) & self.cells.allowed).any():
                del self.state.trust_regions[move]
        if self.is_exact and len(self.context.goal.objectives) == 1:
            self._follow_best_run(Move.LOCAL, self.cells.allowed)

    def fit(self, move: Move, chosen: np.ndarray, refit: bool = True) -> Model:
        """That move's model of the chosen cells."""
        return self.modelling.fit(move, self.cells.take(np.flatnonzero(chosen)), refit)

    @cached_property
    def global_model(self) -> Model:
        return self.fit(Move.GLOBAL, self.everywhere)

    @cached_property
    def everywhere(self) -> np.ndarray:
        """The global model's cells. Of too many, those that crowd the best point go first."""
        cells, regions, kept = self.cells, self.state.trust_regions, tuning.KEPT_NEAR_BEST
        keys = self.rng.exponential(size=len(cells))
        if Move.LOCAL not in regions:
            keys[np.lexsort((cells.means[:, 0], ~cells.allowed))[:kept]] = 0
        else:
            order, gaps = regions[Move.LOCAL].nearest(cells.z, self.region)
            keys /= np.linalg.norm(gaps, axis=1) + 1e-6
            keys[order[:kept]] = 0
            centres = np.array([trust.centre for trust in regions.values()])
            keys[np.flatnonzero(cells.at(centres))[-kept:]] = 0
        return keys.argsort(stable=True).argsort() < self.modelling.size.most_global

    def _trust_region(self, move: Move) -> TrustRegion:
        """The main one begins at the global model's best point."""
        if Move.LOCAL not in self.state.trust_regions:
            self._begin_at_leader(self.global_model)
        return self.state.trust_regions[move]

    def _begin_at_leader(self, model: Model) -> None:
        points = model.cells.allowed_points()
        centre = points[model.leader(points, points[0])]
        self.state.trust_regions[Move.LOCAL] = TrustRegion(centre.tolist(), len(self.cells))

    @property
    def best(self) -> np.ndarray:
        return np.array(self._trust_region(Move.LOCAL).centre)

    def whole_region(self, aim: Aim | None = None) -> Basin:
        """For a global move. With an aim, the trust region moves to the best point for that."""
        model = self.global_model
        if aim is not None:
            self._begin_at_leader(model := model.aiming_at(aim))
        best, margin = self.best, tuning.GLOBAL_MARGIN * self.region.real * self.context.random
        box = Box(np.minimum(best, margin), np.maximum(best, self.region.box.high - margin))
        return Basin(Move.GLOBAL, model, best, box)

    def part_of_front(self, aim: Aim) -> Basin:
        """The trust region there, with its local model. As it moves on, it keeps its first size."""
        best = self.whole_region(aim).centre
        model = self.fit(Move.LOCAL, self.window(Move.LOCAL)).aiming_at(aim)
        return Basin(Move.LOCAL, model, best, self.box_around(best))

    def global_leader(self) -> np.ndarray:
        points = self.global_model.cells.allowed_points()
        return points[self.global_model.leader(points, self.best, tuning.JUMP)]

    def look_around(self) -> None:
        """Move the trust region to a place that is clearly better. It follows exact runs anyway."""
        model, state = self.global_model, self.state
        if not isinstance(model, UncertainModel):
            return
        z, trust = self.global_leader(), state.trust_regions[Move.LOCAL]
        if not trust.box(self.region).holds(z) and _beats(model, z, trust, tuning.JUMP):
            state.abandoned.append(trust.centre)
            state.trust_regions = {Move.LOCAL: TrustRegion(z.tolist(), len(self.cells))}
            state.relative_improvement = 1.0

    def _stretch(self, log_lengthscales: np.ndarray | None) -> np.ndarray | float:
        return 1.0 if log_lengthscales is None else stretch_by(log_lengthscales, self.region)

    def window(self, move: Move) -> np.ndarray:
        """Which cells the local model of that move has."""
        trust, size, k = self._trust_region(move), self.modelling.size, len(self.region.space)
        order, gaps = trust.nearest(self.cells.z, self.region)
        radii = trust.radius * self._stretch(self.modelling.last_log_lengthscales(move))
        reach = size.window * np.maximum(radii, self.region.notch)
        inside = (gaps <= reach + self.region.levels).all(1)
        needed = self.modelling.always_modelled(trust)
        inside[needed] = False
        inside[np.flatnonzero(inside)[: -(size.most - len(needed))]] = False
        inside[order[: min(max(size.cells_an_input * k, size.least), size.most)]] = True
        inside[needed] = True
        if move == Move.ESCAPE:
            # The best basin's cells would draw it back there.
            others = self._trust_region(Move.LOCAL).nearest(self.cells.z, self.region)[1]
            inside &= np.linalg.norm(gaps, axis=1) <= np.linalg.norm(others, axis=1)
            inside[order[: k + 2]] = True
        return inside

    def descend(self, move: Move, replications: int) -> Basin:
        """Fit that move's local model, and adapt its trust region to the runs since the last."""
        if self.is_exact and move == Move.ESCAPE:
            nearby = self._trust_region(move).box(self.region, 1.5).holds(self.cells.z)
            self._follow_best_run(move, self.cells.allowed & nearby)
        model, noise_limited = self.fit(move, self.window(move)), False
        stretch = self._stretch(model.log_lengthscales)
        if isinstance(model, UncertainModel):
            noise_limited = self._follow_leader(move, model, stretch, replications)
        trust = self._trust_region(move)
        centre = np.array(trust.centre)
        box = self._off_bounds(trust.box(self.region, stretch), centre)
        return Basin(move, model, centre, box, noise_limited)

    def _follow_best_run(self, move: Move, among: np.ndarray) -> None:
        """Without noise the best run is the centre, and any new best is a success."""
        order = ranking(self.cells, self.context.goal)
        best, count = self.cells.z[order[among[order].argmax()]], len(self.cells)
        trust = self.state.trust_regions.get(move, TrustRegion(best.tolist(), count))
        fresh = count - trust.observations
        if fresh and trust.centre != best.tolist():
            trust = trust.after_success(trust.distance(best, self.region))
        elif fresh:
            trust = trust.after_failures(fresh)
        self.state.trust_regions[move] = trust.moved(best, count)

    def _follow_leader(
        self, move: Move, model: UncertainModel, stretch: np.ndarray | float, replications: int
    ) -> bool:
        """The model's best point is the centre. Returns whether noise limits the progress."""
        trust, points = self._trust_region(move), model.cells.allowed_points()
        if move == Move.ESCAPE:
            points = points[trust.box(self.region, 1.5 * stretch).holds(points)]
        centre = points[model.leader(points, np.array(trust.centre))]
        distance = trust.distance(centre, self.region, stretch)
        success = distance > trust.radius / 2 and _beats(model, centre, trust, tuning.SUCCESS)
        fresh, trust = len(self.cells) - trust.observations, trust.moved(centre, len(self.cells))
        unit = self.rng.random((model.affordable(_PROBES), len(centre)))
        probes = np.vstack([centre, self.region.from_cube(unit, trust.box(self.region, stretch))])
        signal = model.signal_to_noise(probes, replications, self.state.cheapness)
        if success:
            trust = trust.after_success(distance)
        elif fresh and signal > tuning.CLEAR_SIGNAL:
            trust = trust.after_failures(fresh)
        elif fresh and signal < tuning.FAINT_SIGNAL:
            trust = trust.resized(tuning.WIDENING * trust.radius)
        self.state.trust_regions[move] = trust
        return not success and signal < 2 * tuning.CLEAR_SIGNAL

    def box_around(self, centre: np.ndarray) -> Box:
        """A trust region of the first size."""
        stretch = self._stretch(self.modelling.last_log_lengthscales(Move.LOCAL))
        return self._off_bounds(TrustRegion(centre.tolist(), 0).box(self.region, stretch), centre)

    def _off_bounds(self, box: Box, centre: np.ndarray) -> Box:
        kept = (1 - tuning.TOWARDS_BOUND) * self.region.real * self.context.random
        below, above = (kept * gap * (gap > tuning.NEAR_BOUND) for gap in (centre, 1 - centre))
        return Box(np.maximum(box.low, below), np.minimum(box.high, self.region.box.high - above))

    def rivals(self) -> np.ndarray:
        """The points in other basins than the best one's, from the most promising."""
        model, best = self.global_model, self.best
        points = model.by_promise(model.cells.allowed_points(), best)[:_RIVAL_POINTS]

        def gains_at(z: np.ndarray) -> np.ndarray:
            return to_numpy(model.gains(z)[0])

        return points[across_a_ridge(points, gains_at(points), best, gains_at)]

    def begin_escape(self) -> bool:
        """Whether an escape is under way, or another basin is left to start one in."""
        regions = self.state.trust_regions
        if Move.ESCAPE not in regions:
            points = self.rivals()
            for centre in self.state.abandoned:
                points = points[~TrustRegion(centre, 0).box(self.region).holds(points)]
            if len(points) == 0:
                return False
            regions[Move.ESCAPE] = TrustRegion(points[0].tolist(), len(self.cells))
        return True

    def end_escape(self) -> None:
        self.state.abandoned.append(self.state.trust_regions.pop(Move.ESCAPE).centre)


def _beats(model: UncertainModel, z: np.ndarray, trust: TrustRegion, errors: float) -> bool:
    """Whether z gains that many standard errors on the centre, or mends its infeasibility."""
    comparison = model.compare(np.vstack([z, trust.centre]), np.array(trust.centre))
    new, old = comparison.log_feasibility.tolist()
    is_better = bool(comparison.mean[0, 0] > errors * comparison.std[0, 0])
    return is_better or old < min(new, math.log(0.5))
