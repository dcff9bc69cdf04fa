"""Picking the runs of a random simulator's means: a few points, on a shared block of streams.

Each move runs its model's best point, and spends its other runs where they teach most about the
points that may be better still. With several fidelities, a step runs the one level that its first
move chooses.
"""

from __future__ import annotations

import math

import numpy as np
import torch

from torchdase._data.arrays import distinct_rows
from torchdase.methods.method import Proposal, stream_label
from torchdase.methods.search import tuning
from torchdase.methods.search.criteria import level_choice
from torchdase.methods.search.criteria.batches import Batch
from torchdase.methods.search.criteria.improvement import acquire
from torchdase.methods.search.criteria.protocol import Chooser
from torchdase.methods.search.criteria.variance_reduction import block_is_spent, most_informative
from torchdase.methods.search.models.means import MeansModel
from torchdase.methods.search.options import has_own_criterion
from torchdase.methods.search.regions.basins import Basin, Basins
from torchdase.methods.search.regions.candidates import survey
from torchdase.methods.search.runs.cells import Cells
from torchdase.methods.search.runs.streams import Pick, Picks
from torchdase.methods.search.schedule import Move


class ByInformation(Chooser):
    """Each pick is a cell."""

    picks: Picks

    def __init__(self, basins: Basins) -> None:
        super().__init__(basins)
        pending = Cells.read(self.context, self.context.history.pending)
        self.pending = pending.take(np.arange(len(pending))[-tuning.MOST_PENDING :])
        self._is_check = False  # whether the step only checks the cheap levels against the last
        self._replications = 1  # of a cell at the last level

    def __len__(self) -> int:
        return len(self.picks)

    @property
    def replications(self) -> int:
        return self._replications * level_choice.replications_at(self.context, self.state.cheapness)

    def plan(self, count: int, room: float) -> tuple[int, int]:
        points, self._replications = self._sizes(count, room)
        self.picks = Picks(self.context, self.state, self._replications)
        is_small_front = len(self.context.goal.objectives) > 1 and points <= tuning.POINTS_A_MOVE
        most = tuning.LEAST_POINTS if is_small_front else tuning.POINTS_A_MOVE
        return points, math.ceil(points / most)

    def _sizes(self, count: int, room: float) -> tuple[int, int]:
        """How many points the step has, and how many runs each gets."""
        least = self.options.replications if self.context.random else 1
        points, room = math.ceil(count / least), math.floor(min(room, 1e9) + 1e-9)
        if not self.context.random:
            return min(points, room), 1
        if points < tuning.LEAST_POINTS:
            grown = len(self.basins.cells) // tuning.RUNS_A_POINT
            points *= math.ceil(np.clip(grown, tuning.LEAST_POINTS, tuning.POINTS_A_MOVE) / points)
        repeats = math.ceil(points / tuning.MOST_POINTS)
        points = math.ceil(points / repeats)
        replications = max(least * repeats, self.state.replications)
        if points * replications <= room:
            return points, replications
        replications = max(least, math.ceil(room / points))
        return math.ceil(room / replications), replications

    def spend(self, basin: Basin, count: int) -> float | None:
        model = basin.model
        assert isinstance(model, MeansModel)
        # A global move between local ones takes the streams as it finds them.
        is_aside = basin.move == Move.GLOBAL and self.options.trust_region is not False
        renew = not is_aside or model.aim is not None
        surveyed = survey(basin, self.success, self.rng, self.context.device, 2 * count)
        challenger, prospects = surveyed.challenger, surveyed.ranked[: tuning.PROSPECTS]
        if self.context.cheap_levels and not len(self.picks):
            self._choose_level(model, challenger, prospects)
        size = tuning.SHORTLIST + count
        others = self.rng.permutation(surveyed.ranked[size:])[:size]
        leaders = np.vstack([challenger, basin.centre])
        leaders = leaders[distinct_rows(leaders)[0]] if renew else leaders[:0]
        options = np.vstack([leaders, surveyed.ranked[:size], others])
        options = options[distinct_rows(options)[0]]
        if self.state.cheapness:
            is_open = self._can_run(options)
            leaders, options = leaders[is_open[: len(leaders)]], options[is_open]
        if self._needs_streams(model, np.vstack([challenger, prospects]), renew):
            self.picks.open_block()
        if has_own_criterion(self.options):
            self._pick_by_criterion(basin, count, renew, surveyed.is_feasible)
            return surveyed.expected_improvement
        total = len(self.picks) + count
        self._pick(model, challenger, prospects, options, len(leaders), count)
        while len(self.picks) < total and self.context.random and len(options):
            # A small grid has no point left that these streams have not seen.
            self.picks.open_block()
            self._pick(model, challenger, prospects, options, len(leaders), total - len(self.picks))
        return surveyed.expected_improvement

    def proposal(self) -> Proposal:
        return self.picks.proposal()

    def _choose_level(
        self, model: MeansModel, reference: np.ndarray, prospects: np.ndarray
    ) -> None:
        context, state = self.context, self.state
        self._is_check = level_choice.choose(context, state, model, reference, prospects, self.rng)
        self.picks = Picks(context, state, self.replications)

    def _can_run(self, z: np.ndarray) -> np.ndarray:
        return level_choice.can_run(self.context, self.state.cheapness, z, self.rng)

    def _pick_by_criterion(self, basin: Basin, count: int, renew: bool, is_feasible: bool) -> None:
        """By the user's model, criterion or strategy. A new block's first run is at the centre."""
        picks, context, centre, cells = self.picks, self.context, basin.centre, basin.model.cells
        is_new_block = context.crn and not picks.block_size and not picks.block_picks
        first = [centre] * (renew and is_new_block and count > 1)
        waiting = np.vstack([self.pending.z, *(pick.z for pick in picks.all), *first])
        done = cells.z[context.random | (cells.cheapness == self.state.cheapness)]
        replications = picks.replications * context.random
        batch = Batch(done, waiting[:0], waiting, replications, self.options.strategy, self.success)
        acquire(batch, self.basins, basin, centre[None], count - len(first), is_feasible)
        z = np.array([*first, *batch.picks, *[centre] * count][:count])
        for point in z[self._can_run(z)]:
            if not picks.would_repeat(point[None])[0]:
                picks.add_shared(point)
            elif context.random:
                picks.add_alone(point)

    def _needs_streams(self, model: MeansModel, z: np.ndarray, renew: bool) -> bool:
        picks = self.picks
        per_input, further = tuning.BLOCK_CELLS
        if not picks.has_block or picks.block_size >= per_input * z.shape[1] + further:
            return True
        block = stream_label(picks.block)
        return renew and block_is_spent(model, z, block, picks.replications, self.state.cheapness)

    def _pick(
        self,
        model: MeansModel,
        reference: np.ndarray,
        prospects: np.ndarray,
        options: np.ndarray,
        leaders: int,
        count: int,
    ) -> None:
        """The first `leaders` options, and then the most informative, unless they were run."""
        picks, pending = self.picks, self.pending
        if self._is_check and self.context.random:
            # On shared streams, a bias could not be told from their luck.
            for z in np.vstack([reference, prospects])[np.arange(count) % (1 + len(prospects))]:
                picks.add_alone(z)
            return
        is_new = ~picks.would_repeat(options)
        first = options[:leaders][is_new[:leaders]][:count]
        for z in first:
            picks.add_shared(z)
        free = [Pick(z, picks.block) for z in options[leaders:][is_new[leaders:]]]
        if model.limits and self.context.crn:
            # A constraint's level is learnt best from streams that no other run has.
            alone = np.vstack([reference, prospects])[:count]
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
        chosen, _ = most_informative(model, reference, prospects, rows, certain, count - len(first))
        for pick in (free[index - certain] for index in chosen):
            picks.add_alone(pick.z) if pick.block < 0 else picks.add_shared(pick.z)
