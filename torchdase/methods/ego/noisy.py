"""One step of EGO for a random simulator: a few points, run on a shared block of streams.

The moves are those of the deterministic search. Each runs its model's best point, and spends its
other runs where they teach most about the points that may be better still.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch

from torchdase._data.arrays import distinct_rows
from torchdase._numerics.devices import to_numpy
from torchdase.acquisition.improvement import Improvement
from torchdase.acquisition.search import Searcher
from torchdase.methods.ego import botorch_adapters, schedule
from torchdase.methods.ego.basins import Basins
from torchdase.methods.ego.batches import Batch
from torchdase.methods.ego.candidates import Candidates
from torchdase.methods.ego.information import block_is_spent, most_informative
from torchdase.methods.ego.options import Options
from torchdase.methods.ego.schedule import Move
from torchdase.methods.ego.state import SearchState
from torchdase.methods.ego.trust_region import SAME_BASIN
from torchdase.methods.method import Context, Proposal, new_stream, stream_label
from torchdase.methods.surrogate.cells import CellModel, Cells
from torchdase.methods.surrogate.data import Data, exact_points
from torchdase.methods.surrogate.failures import Success, failed_points, usable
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


class _Pick(NamedTuple):
    z: np.ndarray
    block: int
    replications: int


class NoisyStep:
    def __init__(self, options: Options, context: Context, state: SearchState) -> None:
        self.basins = Basins(options, context, state)
        if self.basins.review_scale():
            self.basins = Basins(options, context, state)
        context = self.basins.context
        self.options, self.context, self.state = options, context, state
        self.region, self.rng, history = context.region, self.basins.rng, context.history
        failed, self.success = failed_points(context), None
        if len(failed):
            data = Data.read(context, usable(context))
            self.success = Success(data, failed, self.region, context.device, self.rng)
        self.pending = Cells.read(context, history.pending)
        self.made = Cells.read(context, np.ones(len(history), bool))
        self.picks: list[_Pick] = []
        self.replications = options.replications
        self.expected_improvement: float | None = None  # of the global move, in gains

    def _sizes(self, count: int, room: float) -> tuple[int, int]:
        """How many points the step has, and how many runs each gets."""
        least = self.options.replications
        points = math.ceil(count / least)
        if points < _LEAST_POINTS:
            wanted = np.clip(len(self.made) // _RUNS_A_POINT, _LEAST_POINTS, _POINTS_A_MOVE)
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
        context, runs = self.context, len(self.context.history)
        points, self.replications = self._sizes(count, room)
        moves = self._moves(math.ceil(points / _POINTS_A_MOVE), runs / (runs + room))
        sizes = np.array([*map(len, np.array_split(range(points), len(moves)))])
        # A global move comes last, and takes the streams as it finds them.
        for move in (Move.LOCAL, Move.ESCAPE, Move.GLOBAL):
            if size := int(sizes[[own == move for own in moves]].sum()):
                self._global(size) if move == Move.GLOBAL else self._local(move, size)
        X = exact_points(context, np.array([pick.z for pick in self.picks]))
        blocks, turns = np.array([pick.block for pick in self.picks]), np.arange(self.replications)
        streams = (turns[:, None] + blocks).ravel() if context.crn else None
        return Proposal(np.tile(X, (self.replications, 1)), "search", fresh=True, streams=streams)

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
            self.picks.append(_Pick(z, self._unused_stream(self.replications), self.replications))
            count -= 1
        centre, region = self.basins.best, self.region
        margin = _MARGIN * region.real
        box = Box(np.minimum(centre, margin), np.maximum(centre, region.box.high - margin))
        model = self.basins.global_model
        spread = region.sample(_CANDIDATES // 2, self.rng, box)
        self.expected_improvement = self._explore(model, centre, box, count, spread, renew)

    def _local(self, move: Move, count: int) -> None:
        state, basins = self.state, self.basins
        if move == Move.ESCAPE and not basins.begin_escape():
            move = Move.LOCAL
        basin = basins.descend(move, self.replications)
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
        found = model.compare(z, challenger)
        # Until something is feasible, there is nothing to improve on.
        likely = bool(found.log_feasibility.max() > math.log(0.5))
        merit = found.log_feasibility + likely * found.log_improvement + candidates.log_success(z)
        order = to_numpy(merit).argsort()[::-1]
        targets = z[order[:_TARGETS]]
        size = _SHORTLIST + count
        chosen = np.append(order[:size], self.rng.permutation(order[size:])[:size])
        leaders = np.vstack([challenger, centre])
        leaders = leaders[distinct_rows(leaders)[0]] if renew else leaders[:0]
        options = np.vstack([leaders, z[chosen]])
        options = options[distinct_rows(options)[0]]
        if self._needs_streams(model, np.vstack([challenger, targets]), renew):
            self._open_block()
        total = len(self.picks) + count
        if self.options.acquisition != "ei" or self.options.strategy != "believer":
            self._pick_by_criterion(model, centre, box, count, renew, likely)
            return float(merit.max().exp())
        self._pick(model, challenger, targets, options, len(leaders), count)
        while len(self.picks) < total:
            # A small grid has no point left that these streams have not seen.
            self._open_block()
            self._pick(model, challenger, targets, options, len(leaders), total - len(self.picks))
        return float(merit.max().exp())

    def _pick_by_criterion(
        self, model: CellModel, centre: np.ndarray, box: Box, count: int, renew: bool, likely: bool
    ) -> None:
        """By the user's criterion or strategy. Only a new block's first run is at the centre."""
        block, replications, made = self.state.streams[0], self.replications, self.made
        seen = [*made.z[made.blocks == stream_label(block)]] if self.context.crn else []
        seen += [pick.z for pick in self.picks if pick.block == block]
        first = [centre] * (renew and self.context.crn and not seen and count > 1)
        waiting = np.vstack(
            [self.pending.z[-_MOST_PENDING:], *(pick.z for pick in self.picks), *first]
        )
        batch = Batch(
            model.cells.z, waiting[:0], waiting, replications, self.options.strategy, self.success
        )
        best = float(model.gains(centre[None])[0, 0]) if likely else None
        factory = botorch_adapters.factory_for(self.options, model.limits, True, self.rng)
        searcher = Searcher(self.region, self.rng, self.context.device, box)
        criterion = Improvement(best, model.limits, noisy=True)
        batch.extend(
            model.as_kriging(), criterion, factory, searcher, centre[None], count - len(first)
        )
        for z in [*first, *batch.picks, *[centre] * count][:count]:
            # The same streams would give the same result again.
            repeated = any((z == own).all() for own in seen)
            self.picks.append(
                _Pick(z, self._unused_stream(replications) if repeated else block, replications)
            )
            seen.append(z)

    def _needs_streams(self, model: CellModel, z: np.ndarray, renew: bool) -> bool:
        if not self.context.crn or len(self.state.streams) != self.replications:
            return True
        # Only several blocks show how much a block misleads, so none grows without end.
        block = stream_label(self.state.streams[0])
        full = (self.made.blocks == block).sum() >= 3 * z.shape[1] + 12
        return full or (renew and block_is_spent(model, z, block, self.replications))

    def _unused_stream(self, offset: int = 0) -> int:
        """Each pick owns two blocks' numbers: for a block that it opens, and for its own."""
        return new_stream(self.context) + 2 * self.replications * len(self.picks) + offset

    def _open_block(self) -> None:
        first = self._unused_stream()
        self.state.streams = list(range(first, first + self.replications))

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
        block, replications = self.state.streams[0], self.replications
        made, pending = self.made, self.pending
        seen = [*made.z[made.blocks == stream_label(block)]] if self.context.crn else []
        seen += [pick.z for pick in self.picks if pick.block == block]
        new = ~(options[:, None] == np.reshape(seen, (-1, options.shape[1]))).all(-1).any(-1)
        first = options[:leaders][new[:leaders]][:count]
        self.picks += [_Pick(z, block, replications) for z in first]
        free = [_Pick(z, block, replications) for z in options[leaders:][new[leaders:]]]
        if model.limits and self.context.crn:
            # A constraint's level is learnt best from streams that no other run has.
            alone = np.vstack([reference, targets])[:count]
            free += [_Pick(z, -1 - i, replications) for i, z in enumerate(alone)]
        if not free:
            return
        waiting = pending.take(np.arange(len(pending))[-_MOST_PENDING:])
        z, blocks, counts = map(np.array, zip(*self.picks, *free, strict=True))
        rows = torch.cat(
            [
                model.rows(waiting.z, waiting.blocks, waiting.counts),
                model.rows(z, stream_label(blocks), counts),
            ]
        )
        certain = len(waiting) + len(self.picks)
        for index in most_informative(model, reference, targets, rows, certain, count - len(first)):
            pick = free[index - certain]
            if pick.block < 0:
                pick = pick._replace(block=self._unused_stream(replications))
            self.picks.append(pick)
