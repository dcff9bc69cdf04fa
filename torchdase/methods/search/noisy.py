"""One step of EGO for a random simulator: a few points, run on a shared block of streams.

The moves are those of the deterministic search. Each runs its model's best point, and spends its
other runs where they teach most about the points that may be better still. With several objectives,
each move has an aim of its own on the front. With several fidelities, a step runs the one level
that its first move chooses.
"""

from __future__ import annotations

import math

import numpy as np
import torch

from torchdase._data.arrays import distinct_rows
from torchdase._numerics.devices import to_numpy
from torchdase.acquisition.search import Searcher
from torchdase.methods.method import Context, Proposal, stream_label
from torchdase.methods.search import schedule
from torchdase.methods.search.criteria import level_choice, own_criteria
from torchdase.methods.search.criteria.batches import Batch
from torchdase.methods.search.criteria.information import block_is_spent, most_informative
from torchdase.methods.search.models.cell_model import CellModel
from torchdase.methods.search.options import Options, has_own_criterion
from torchdase.methods.search.random_front import next_aims
from torchdase.methods.search.regions.basins import Basins
from torchdase.methods.search.regions.candidates import Candidates
from torchdase.methods.search.regions.trust_region import SAME_BASIN
from torchdase.methods.search.runs.cells import Cells
from torchdase.methods.search.runs.streams import Pick, Picks
from torchdase.methods.search.schedule import Move
from torchdase.methods.search.state import SearchState
from torchdase.methods.search.targets.aims import Aim
from torchdase.methods.surrogate.failures import success_of_level
from torchdase.space.region import Box

# One noisy run changes little, so a step has at least four points, and later a twenty-fifth of the
# runs so far. A move has at most twelve of them; a larger step has several moves.
_LEAST_POINTS, _RUNS_A_POINT, _POINTS_A_MOVE = 4, 25, 12
# A larger batch is filled with replications.
_MOST_POINTS = 192
# Where noise limits progress, a point gets one more run for every so many in the local model.
_RUNS_A_REPLICATION = 250
# Global moves stop at this share of the search, since a new basin could no longer be refined.
_LAST_GLOBAL = 0.8
# Of so many candidates, the most promising are the targets; the runs come from a shortlist.
_CANDIDATES, _TARGETS, _SHORTLIST = 600, 50, 80
# Global moves stay this far inside the bounds, where they would otherwise spend most runs.
_MARGIN = 0.03
# Only the latest pending cells are allowed for.
_MOST_PENDING = 256


class NoisyStep:
    def __init__(self, options: Options, context: Context, state: SearchState) -> None:
        self.basins = Basins(options, context, state)
        if self.basins.review_scale():
            self.basins = Basins(options, context, state)
        context = self.basins.context
        self.options, self.context, self.state = options, context, state
        self.region, self.rng = context.region, self.basins.rng
        self.success = success_of_level(context, 0.0, self.rng)
        pending = Cells.read(context, context.history.pending)
        self.pending = pending.take(np.arange(len(pending))[-_MOST_PENDING:])
        self.expected_improvement: float | None = None  # of the global move, in gains
        self._is_check = False  # whether the step only checks the cheap levels against the last

    def _sizes(self, count: int, room: float) -> tuple[int, int]:
        """How many points the step has, and how many runs each gets."""
        context = self.context
        least = self.options.replications if context.random else 1
        points, room = math.ceil(count / least), math.floor(min(room, 1e9) + 1e-9)
        if not context.random:
            return min(points, room), 1
        if points < _LEAST_POINTS:
            cells = len(self.basins.cells)
            wanted = np.clip(cells // _RUNS_A_POINT, _LEAST_POINTS, _POINTS_A_MOVE)
            points *= math.ceil(wanted / points)
        repeats = math.ceil(points / _MOST_POINTS)
        points = math.ceil(points / repeats)
        replications = max(least * repeats, self.state.replications)
        if points * replications <= room:
            return points, replications
        replications = max(least, math.ceil(room / points))
        return math.ceil(room / replications), replications

    def propose(self, count: int, room: float) -> Proposal:
        """At least `count` runs, unless the `room` that the search has left is less."""
        context, state = self.context, self.state
        points, self._replications = self._sizes(count, room)
        self.picks = Picks(context, state, self._replications)
        spent = np.exp(-context.history.cheapness).sum()
        has_front = len(context.goal.objectives) > 1
        most = _LEAST_POINTS if has_front and points <= _POINTS_A_MOVE else _POINTS_A_MOVE
        moves = self._moves(math.ceil(points / most), spent / (spent + room))
        sizes = np.array([*map(len, np.array_split(range(points), len(moves)))])
        if has_front:
            for move, size, aim in zip(
                moves, sizes, next_aims(self.basins, len(moves)), strict=True
            ):
                self._along_front(move, int(size), aim)
        else:
            # A global move comes last, and takes the streams as it finds them.
            for move in (Move.LOCAL, Move.ESCAPE, Move.GLOBAL):
                if size := int(sizes[[planned == move for planned in moves]].sum()):
                    self._global(size) if move == Move.GLOBAL else self._local(move, size)
        return self.picks.proposal()

    def _moves(self, count: int, progress: float) -> list[Move]:
        state, k, wish = self.state, len(self.region.space), self.options.trust_region
        early = k < schedule.MANY_INPUTS and len(self.basins.cells) < schedule.GLOBAL_POINTS * k
        cycle = schedule.MOSTLY_LOCAL
        if wish is False or (wish is None and early):
            cycle = schedule.ONLY_GLOBAL
        elif progress > _LAST_GLOBAL and self.options.tolerance is None:
            cycle = schedule.ONLY_LOCAL
        elif wish is None and state.relative_improvement < schedule.SPENT:
            cycle = schedule.ESCAPING
        state.turn += count
        return schedule.turns(cycle, state.turn - count, count)

    def _global(self, count: int) -> None:
        renew = self.options.trust_region is False
        if renew:
            self.state.trust_regions.clear()
        self.basins.look_around()
        for z in self.basins.unchecked[: count - 1]:
            if self.context.random and not self.context.cheap_levels:
                self.picks.add_alone(z)
                count -= 1
        self.expected_improvement = self._everywhere(self.basins.global_model, count, renew)

    def _everywhere(self, model: CellModel, count: int, renew: bool) -> float:
        centre, region = self.basins.best, self.region
        margin = _MARGIN * region.real
        box = Box(np.minimum(centre, margin), np.maximum(centre, region.box.high - margin))
        spread = region.sample(_CANDIDATES // 2, self.rng, box)
        return self._explore(model, centre, box, count, spread, renew)

    def _along_front(self, move: Move, count: int, aim: Aim) -> None:
        if move == Move.GLOBAL:
            improvement = self._everywhere(self.basins.aim_at(aim), count, True)
        else:
            basin = self.basins.part_of_front(aim)
            centre = basin.centre
            improvement = self._explore(basin.model, centre, basin.box, count, centre[None], True)
        self.expected_improvement = max(improvement, self.expected_improvement or 0)

    def _local(self, move: Move, count: int) -> None:
        state, basins = self.state, self.basins
        if move == Move.ESCAPE and not basins.begin_escape():
            move = Move.LOCAL
        cheap_runs = level_choice.replications_at(self.context, state.cheapness)
        basin = basins.descend(move, self._replications * cheap_runs)
        model, centre = basin.model, basin.centre
        improvement = self._explore(model, centre, basin.box, count, centre[None], True)
        relative = self._relative(model, centre, improvement)
        if move == Move.LOCAL:
            state.relative_improvement = relative
            runs = int(model.cells.counts.sum())
            state.replications = 1 + basin.noise_limited * (runs // _RUNS_A_REPLICATION)
        elif relative < 2 * schedule.SPENT or np.abs(centre - basins.best).max() < SAME_BASIN:
            basins.end_escape()

    def _relative(self, model: CellModel, centre: np.ndarray, improvement: float) -> float:
        """An expected improvement, over the way from a typical run to the centre."""
        warp, gain = model.links[0], float(model.gains(centre[None])[0, 0])
        typical = np.median(self.basins.cells.means[: 2 * len(centre) + 2, 0])
        progress = typical - warp.inverse(gain)
        expected = warp.inverse(gain) - warp.inverse(gain + improvement)
        return float(expected / progress) if progress > 0 else 1.0

    def _explore(
        self,
        model: CellModel,
        centre: np.ndarray,
        box: Box,
        count: int,
        further: np.ndarray,
        renew: bool,
    ) -> float:
        """Pick `count` cells in the box, on new streams if it may `renew` them and they are spent.

        Returns the greatest expected improvement there.
        """
        candidates = Candidates(model, box, self.success, self.rng)
        challenger = candidates.challenger(centre)
        size = _CANDIDATES // 2 + 2 * count
        z = np.vstack([further, *(candidates.scattered(own, size) for own in (centre, challenger))])
        z = z[distinct_rows(z)[0]]
        comparison = model.compare(z, challenger)
        # Until something is feasible, there is nothing to improve on.
        is_feasible = bool(comparison.log_feasibility.max() > math.log(0.5))
        merit = comparison.log_feasibility + is_feasible * comparison.log_improvement
        merit = merit + candidates.log_success(z)
        order = to_numpy(merit).argsort()[::-1]
        targets = z[order[:_TARGETS]]
        if self.context.cheap_levels and not len(self.picks):
            self._choose_level(model, challenger, targets)
        size = _SHORTLIST + count
        shortlist = np.append(order[:size], self.rng.permutation(order[size:])[:size])
        leaders = np.vstack([challenger, centre])
        leaders = leaders[distinct_rows(leaders)[0]] if renew else leaders[:0]
        options = np.vstack([leaders, z[shortlist]])
        options = options[distinct_rows(options)[0]]
        if self.state.cheapness:
            is_open = self._can_run(options)
            leaders, options = leaders[is_open[: len(leaders)]], options[is_open]
        if self._needs_streams(model, np.vstack([challenger, targets]), renew):
            self.picks.open_block()
        if has_own_criterion(self.options):
            self._pick_by_criterion(model, centre, box, count, renew, is_feasible)
            return float(merit.max().exp())
        total = len(self.picks) + count
        self._pick(model, challenger, targets, options, len(leaders), count)
        while len(self.picks) < total and self.context.random and len(options):
            # A small grid has no point left that these streams have not seen.
            self.picks.open_block()
            self._pick(model, challenger, targets, options, len(leaders), total - len(self.picks))
        return float(merit.max().exp())

    def _choose_level(self, model: CellModel, reference: np.ndarray, targets: np.ndarray) -> None:
        context, state = self.context, self.state
        self._is_check = level_choice.choose(context, state, model, reference, targets, self.rng)
        replications = self._replications * level_choice.replications_at(context, state.cheapness)
        self.picks = Picks(context, state, replications)

    def _can_run(self, z: np.ndarray) -> np.ndarray:
        return level_choice.can_run(self.context, self.state.cheapness, z, self.rng)

    def _pick_by_criterion(
        self,
        model: CellModel,
        centre: np.ndarray,
        box: Box,
        count: int,
        renew: bool,
        is_feasible: bool,
    ) -> None:
        """By the user's model, criterion or strategy. A new block's first run is at the centre."""
        picks, context = self.picks, self.context
        is_new_block = context.crn and not picks.block_size and not picks.block_picks
        first = [centre] * (renew and is_new_block and count > 1)
        waiting = np.vstack([self.pending.z, *(pick.z for pick in picks.all), *first])
        done = model.cells.z[context.random | (model.cells.cheapness == self.state.cheapness)]
        replications = picks.replications * context.random
        batch = Batch(done, waiting[:0], waiting, replications, self.options.strategy, self.success)
        searcher = Searcher(self.region, self.rng, context.device, box)
        own_criteria.extend(
            batch, self.options, model, searcher, centre, count - len(first), is_feasible
        )
        z = np.array([*first, *batch.picks, *[centre] * count][:count])
        for point in z[self._can_run(z)]:
            if not picks.would_repeat(point[None])[0]:
                picks.add_shared(point)
            elif context.random:
                picks.add_alone(point)

    def _needs_streams(self, model: CellModel, z: np.ndarray, renew: bool) -> bool:
        picks = self.picks
        # Only several blocks show how much a block misleads, so none grows without end.
        if not picks.has_block or picks.block_size >= 3 * z.shape[1] + 12:
            return True
        block = stream_label(picks.block)
        return renew and block_is_spent(model, z, block, picks.replications, self.state.cheapness)

    def _pick(
        self,
        model: CellModel,
        reference: np.ndarray,
        targets: np.ndarray,
        options: np.ndarray,
        leaders: int,
        count: int,
    ) -> None:
        """The first `leaders` options, and then the most informative, unless they were run."""
        picks, pending = self.picks, self.pending
        if self._is_check and self.context.random:
            # On shared streams, a bias could not be told from their luck.
            for z in np.vstack([reference, targets])[np.arange(count) % (1 + len(targets))]:
                picks.add_alone(z)
            return
        is_new = ~picks.would_repeat(options)
        first = options[:leaders][is_new[:leaders]][:count]
        for z in first:
            picks.add_shared(z)
        free = [Pick(z, picks.block) for z in options[leaders:][is_new[leaders:]]]
        if model.limits and self.context.crn:
            # A constraint's level is learnt best from streams that no other run has.
            alone = np.vstack([reference, targets])[:count]
            free += [Pick(z, -1 - i) for i, z in enumerate(alone[self._can_run(alone)])]
        if not free:
            return
        z, blocks = map(np.array, zip(*picks.all, *free, strict=True))
        rows = torch.cat(
            [
                model.rows(pending.z, pending.blocks, pending.counts, pending.cheapness),
                model.rows(z, stream_label(blocks), picks.replications, self.state.cheapness),
            ]
        )
        certain = len(pending) + len(picks)
        chosen, _ = most_informative(model, reference, targets, rows, certain, count - len(first))
        for pick in (free[index - certain] for index in chosen):
            picks.add_alone(pick.z) if pick.block < 0 else picks.add_shared(pick.z)
