"""What the search of a random simulator knows: a global model, and a local one for each basin."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from torchdase._data.arrays import distinct_rows
from torchdase._numerics.devices import to_numpy
from torchdase.methods.answers.estimates import ASSURANCE
from torchdase.methods.method import Context
from torchdase.methods.search.models.cell_model import CellModel, fit_cells
from torchdase.methods.search.models.links import Ties, exact_outputs
from torchdase.methods.search.options import Options
from torchdase.methods.search.regions.candidates import leader
from torchdase.methods.search.regions.scales import SCALES, on_scale
from torchdase.methods.search.regions.trust_region import TrustRegion, across_a_ridge, stretch_by
from torchdase.methods.search.runs.cells import Cells
from torchdase.methods.search.schedule import Move
from torchdase.methods.search.state import SearchState
from torchdase.methods.search.targets.aims import Aim
from torchdase.methods.surrogate.data import exact_points
from torchdase.methods.surrogate.failures import usable
from torchdase.space.region import Box

# A local model has the cells within this many radii, and at least so many for each input.
_WINDOW, _LOCAL_CELLS, _LEAST_CELLS = 2.5, 12, 20
# No model has more cells than these, so that a step stays quick.
_MOST_LOCAL_CELLS, _MOST_GLOBAL_CELLS = 400, 150
# In standard errors: a gain that moves the trust region elsewhere, and one that is a success.
_JUMP, _SUCCESS = 2.0, 1.0
# Before such a move, the place gets one run for every so many cells, up to a limit. The model has
# one noise level, and would take a lucky run in a noisier place at its word.
_CELLS_A_CHECK, _MOST_CHECKS = 25, 5
# Between these ratios of signal to noise across the trust region, it keeps its size. With less
# signal it widens by a factor, since the slope is easier to see from farther apart.
_FAINT_SIGNAL, _CLEAR_SIGNAL, _WIDENING = 0.5, 1.0, 1.2
# The scales are compared on so many cells, whenever the runs have grown by this factor. Another
# one must gain this much in log likelihood.
_SCALE_CELLS, _REVIEW_GROWTH, _SCALE_EVIDENCE = 120, 1.3, 1.0
# A step goes at most this share of the way to a bound, until it is this near. Simulators often
# explode at a bound, and a few such runs would spoil the model.
_TOWARDS_BOUND, _NEAR_BOUND = 0.5, 0.01


@dataclass(frozen=True)
class Basin:
    model: CellModel
    centre: np.ndarray  # the best point that was run
    box: Box
    noise_limited: bool


def allowed_points(cells: Cells) -> np.ndarray:
    z = cells.z[cells.allowed]
    return z[distinct_rows(z)[0]]


class Basins:
    def __init__(self, options: Options, context: Context, state: SearchState) -> None:
        good = usable(context)
        self.ties = Ties.find(context, good)
        if any(self.ties):
            # The mean of such an output is learnt from many streams, not from differences.
            context = replace(context, crn=False)
        self._linear, context = context, on_scale(context, state.scale)
        self.options, self.context, self.state = options, context, state
        self.region, self.rng = context.region, context.rng()
        is_last = context.history.cheapness == 0
        # The runs of levels that do not help would only distort a model that can do without them.
        is_alone = state.levels_dropped and (good & is_last).sum() > 2 * len(context.space) + 2
        self.cells = Cells.read(context, good & is_last if is_alone else good)
        self._exact = exact_outputs(context, good)
        self.unchecked = self.cells.z[:0]  # a row for each run that a better place still needs
        for move, trust in list(state.trust_regions.items()):
            # Its centre may have become a penalty, or broken a new constraint on the inputs.
            if not (self.cells.at(np.array([trust.centre])) & self.cells.allowed).any():
                del state.trust_regions[move]

    def fit(self, move: Move, chosen: np.ndarray, refit: bool = True) -> CellModel:
        memories, cells = self.state.block_warm_starts, self.cells.take(np.flatnonzero(chosen))
        model = fit_cells(
            self.context,
            cells,
            self.ties,
            memories.get(move),
            self.options.transform,
            self.rng,
            refit,
        )
        memories[move] = model.memory
        return replace(model, exact=self._exact, assurance=self.options.assurance or ASSURANCE)

    def review_scale(self) -> bool:
        """Whether another scale has become clearly likelier. The state is then moved to it."""
        state, runs = self.state, len(self.context.history)
        # A flag's model has no likelihood to judge by.
        free = self.options.transform and self.region.real.any() and not self.ties.flags
        due = Move.LOCAL in state.trust_regions and runs >= _REVIEW_GROWTH * state.scale_reviewed
        if not (free and due):
            return False
        state.scale_reviewed = runs
        cells = self.cells.take(np.flatnonzero(self.everywhere)[-_SCALE_CELLS:])
        contexts, costs = {scale: on_scale(self._linear, scale) for scale in SCALES}, {}
        # From the global model's parameters and links, a few rounds suffice.
        memory = state.block_warm_starts.get(Move.GLOBAL)
        memory = memory and memory | {"reviewed": runs}
        for scale, context in contexts.items():
            own = replace(cells, z=context.region.encode(cells.X))
            costs[scale] = fit_cells(context, own, self.ties, memory, True, self.rng).memory["cost"]
        costs[state.scale] -= _SCALE_EVIDENCE
        likeliest = min(costs, key=costs.__getitem__)
        if likeliest == state.scale:
            return False

        def moved(z: list[float]) -> list[float]:
            X = exact_points(self.context, np.array([z]))
            return contexts[likeliest].region.encode(X)[0].tolist()

        state.scale, state.block_warm_starts = likeliest, {}
        state.abandoned = [*map(moved, state.abandoned)]
        for move, trust in state.trust_regions.items():
            state.trust_regions[move] = replace(trust, centre=moved(trust.centre))
        return True

    def _centres(self) -> np.ndarray:
        centres = [trust.centre for trust in self.state.trust_regions.values()]
        return np.array(centres).reshape(-1, len(self.region.space))

    @cached_property
    def global_model(self) -> CellModel:
        return self.fit(Move.GLOBAL, self.everywhere)

    @cached_property
    def everywhere(self) -> np.ndarray:
        """The global model's cells. Of too many, those that crowd the best point go first."""
        cells, trust = self.cells, self.state.trust_regions.get(Move.LOCAL)
        keys = self.rng.exponential(size=len(cells))
        if trust is None:
            keys[np.lexsort((cells.means[:, 0], ~cells.allowed))[:_LEAST_CELLS]] = 0
        else:
            order, gaps = trust.nearest(cells.z, self.region)
            keys /= np.linalg.norm(gaps, axis=1) + 1e-6
            keys[order[:_LEAST_CELLS]] = 0
            keys[np.flatnonzero(cells.at(self._centres()))[-_LEAST_CELLS:]] = 0
        return keys.argsort(stable=True).argsort() < _MOST_GLOBAL_CELLS

    def _trust_region(self, move: Move) -> TrustRegion:
        """The main one begins at the global model's best point."""
        regions = self.state.trust_regions
        if Move.LOCAL not in regions:
            points = allowed_points(self.global_model.cells)
            first = points[leader(self.global_model, points, points[0])]
            regions[Move.LOCAL] = TrustRegion(first.tolist(), len(self.cells))
        return regions[move]

    @property
    def best(self) -> np.ndarray:
        return np.array(self._trust_region(Move.LOCAL).centre)

    def global_leader(self) -> np.ndarray:
        points = allowed_points(self.global_model.cells)
        return points[leader(self.global_model, points, self.best, _JUMP)]

    def look_around(self) -> None:
        """Move the trust region to a place that is clearly better, once enough runs say so."""
        z, state = self.global_leader(), self.state
        trust = state.trust_regions[Move.LOCAL]
        if trust.box(self.region).holds(z) or not self._beats(self.global_model, z, trust, _JUMP):
            return
        needed = min(len(self.cells) // _CELLS_A_CHECK, _MOST_CHECKS)
        if (lacking := needed - self.cells.counts[self.cells.at(z[None])].sum()) > 0:
            self.unchecked = np.tile(z, (lacking, 1))
            return
        state.abandoned.append(trust.centre)
        state.trust_regions = {Move.LOCAL: TrustRegion(z.tolist(), len(self.cells))}
        state.relative_improvement = 1.0

    def _beats(self, model: CellModel, z: np.ndarray, trust: TrustRegion, errors: float) -> bool:
        """Whether z gains that many standard errors on the centre, or mends its infeasibility."""
        found = model.compare(np.vstack([z, trust.centre]), np.array(trust.centre))
        new, old = found.log_feasibility.tolist()
        return old < min(new, math.log(0.5)) or bool(found.mean[0, 0] > errors * found.std[0, 0])

    def _stretch(self, move: Move) -> np.ndarray | float:
        memory = self.state.block_warm_starts.get(move)
        if memory is None:
            return 1.0
        return stretch_by(np.array(memory["log_lengthscales"]), self.region)

    def window(self, move: Move) -> np.ndarray:
        """Which cells the local model of that move has."""
        trust, k = self._trust_region(move), len(self.region.space)
        order, gaps = trust.nearest(self.cells.z, self.region)
        reach = np.maximum(_WINDOW * trust.radius * self._stretch(move), 2.5 * self.region.notch)
        inside = (gaps <= reach + self.region.levels).all(1)
        inside[np.flatnonzero(inside)[:-_MOST_LOCAL_CELLS]] = False
        inside[order[: min(max(_LOCAL_CELLS * k, _LEAST_CELLS), _MOST_LOCAL_CELLS)]] = True
        if move == Move.ESCAPE:
            # The best basin's cells would draw it back there.
            others = self._trust_region(Move.LOCAL).nearest(self.cells.z, self.region)[1]
            inside &= np.linalg.norm(gaps, axis=1) <= np.linalg.norm(others, axis=1)
            inside[order[: k + 2]] = True
        return inside

    def descend(self, move: Move, replications: int) -> Basin:
        """Fit that move's local model, and adapt its trust region to the runs since the last."""
        model, trust = self.fit(move, self.window(move)), self._trust_region(move)
        stretch, points = self._stretch(move), allowed_points(model.cells)
        if move == Move.ESCAPE:
            points = points[trust.box(self.region, 1.5 * stretch).holds(points)]
        centre = points[leader(model, points, np.array(trust.centre))]
        distance = trust.distance(centre, self.region, stretch)
        success = distance > trust.radius / 2 and self._beats(model, centre, trust, _SUCCESS)
        fresh, trust = len(self.cells) - trust.observations, trust.moved(centre, len(self.cells))
        signal = self._signal_to_noise(model, centre, trust.box(self.region, stretch), replications)
        if success:
            trust = trust.after_success(distance)
        elif fresh and signal > _CLEAR_SIGNAL:
            trust = trust.after_failures(fresh)
        elif fresh and signal < _FAINT_SIGNAL:
            trust = trust.resized(_WIDENING * trust.radius)
        self.state.trust_regions[move] = trust
        box = self._off_bounds(trust.box(self.region, stretch), centre)
        return Basin(model, centre, box, not success and signal < 2 * _CLEAR_SIGNAL)

    def aim_at(self, aim: Aim) -> CellModel:
        """The global model with this aim. The trust region moves to the best point for it."""
        model = self.global_model.aiming_at(aim)
        points = allowed_points(model.cells)
        centre = points[leader(model, points, points[0])]
        self.state.trust_regions[Move.LOCAL] = TrustRegion(centre.tolist(), len(self.cells))
        return model

    def part_of_front(self, aim: Aim) -> Basin:
        """The trust region there, with its local model. As it moves on, it keeps its first size."""
        self.aim_at(aim)
        model = self.fit(Move.LOCAL, self.window(Move.LOCAL)).aiming_at(aim)
        return Basin(model, self.best, self.box_around(self.best), False)

    def box_around(self, centre: np.ndarray) -> Box:
        """A trust region of the first size."""
        box = TrustRegion(centre.tolist(), 0).box(self.region, self._stretch(Move.LOCAL))
        return self._off_bounds(box, centre)

    def _signal_to_noise(
        self, model: CellModel, centre: np.ndarray, box: Box, replications: int
    ) -> float:
        """How much the expected outputs vary across the box, over the noise of a comparison.

        It is the least over the objective and the constraints whose limit is near.
        """
        z = np.vstack([centre, self.region.from_cube(self.rng.random((64, len(centre))), box)])
        gains, predictor = to_numpy(model.gains(z)), model.predictor
        cheapness, matrix = self.state.cheapness, predictor.correlation.matrix
        cells, rows = (model.rows(z, 0, runs, cheapness) for runs in (replications, math.inf))
        shared = matrix(cells, cells[:1])[..., 0] - matrix(rows, rows[:1])[..., 0]
        variances = shared[:, 0].clone()
        variances[0] = 2 * (shared[0, 0] - shared[0, 1:].mean())
        noise = to_numpy((predictor.process_variance * variances).sqrt())
        ratios = np.sqrt(((gains - gains[:, :1]) ** 2).mean(1)) / (noise + 1e-300)
        near = [
            j
            for j, ends in model.limits.items()
            if any(gains[j].min() - noise[j] < end < gains[j].max() + noise[j] for end in ends)
        ]
        return float(ratios[[0, *near]].min())

    def _off_bounds(self, box: Box, centre: np.ndarray) -> Box:
        kept = np.where(self.region.real, 1 - _TOWARDS_BOUND, 0)
        below, above = (np.where(gap > _NEAR_BOUND, kept * gap, 0) for gap in (centre, 1 - centre))
        return Box(np.maximum(box.low, below), np.minimum(box.high, self.region.box.high - above))

    def rivals(self) -> np.ndarray:
        """The points in other basins than the best one's, from the most promising."""
        model, best = self.global_model, self.best
        points = allowed_points(model.cells)
        found = model.compare(points, best)
        points = points[to_numpy(found.log_improvement + found.log_feasibility).argsort()[::-1]]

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
