"""One step of the search: a few moves, among which the step's runs are shared.

A global move looks over the whole region. A local one looks in the trust region around the best
point. An escape does so around the best point that a ridge separates from that one. With several
objectives, each move has an aim of its own on the front.
"""

from __future__ import annotations

import numpy as np

from torchdase.methods.method import Proposal
from torchdase.methods.search import schedule, tuning
from torchdase.methods.search.criteria.protocol import Chooser
from torchdase.methods.search.regions.basins import Basin
from torchdase.methods.search.schedule import Move
from torchdase.methods.search.targets.aims import Aim, aims_along
from torchdase.space.space import coding


class Step:
    def __init__(self, chooser: Chooser) -> None:
        self.chooser, self.basins = chooser, chooser.basins
        self.options, self.context, self.state = chooser.options, chooser.context, chooser.state
        self._has_front = len(self.context.goal.objectives) > 1
        self.expected_improvement: float | None = None  # of the global move, in gains

    def propose(self, count: int, room: float) -> Proposal:
        """At least `count` runs, unless the `room` that the search has left is less."""
        picks, move_count = self.chooser.plan(count, room)
        spent = np.exp(-self.context.history.cheapness).sum()
        moves = schedule.turns(self._cycle(spent / (spent + room)), self.state.turn, move_count)
        sizes = [len(part) for part in np.array_split(range(picks), move_count)]
        if self._has_front:
            self._along_front(moves, sizes)
        else:
            for move in (Move.LOCAL, Move.ESCAPE):
                if size := sum(np.compress([planned == move for planned in moves], sizes)):
                    self._local(move, int(size))
        # The global move comes last, and also makes up for a trust region with no point left.
        if len(self.chooser) < picks:
            self._global(picks - len(self.chooser))
        self.state.turn += move_count
        return self.chooser.proposal()

    def _cycle(self, progress: float) -> schedule.Cycle:
        """The moves that take turns, when that share of the search has been made."""
        options, is_exact, k = self.options, self.basins.is_exact, len(self.context.region.space)
        has_few_inputs = k < tuning.MANY_INPUTS
        points = len(self.basins.cells) / self.basins.modelling.cells_a_point
        is_early = has_few_inputs and points < tuning.GLOBAL_POINTS * k
        # Exact runs resolve a small grid or a front without help, and a joint batch is one move.
        is_small = coding(self.context.region.space).size < tuning.LEAST_GRID
        is_whole = is_exact and (is_small or self._has_front or options.strategy == "joint")
        if options.trust_region is False or (not options.trust_region and (is_early or is_whole)):
            return schedule.ONLY_GLOBAL
        if self.context.random and progress > tuning.LAST_GLOBAL and options.tolerance is None:
            return schedule.ONLY_LOCAL
        if options.trust_region or (is_exact and not has_few_inputs):
            return schedule.MOSTLY_LOCAL
        if self.state.relative_improvement < tuning.SPENT:
            return schedule.ESCAPING
        return schedule.MOSTLY_LOCAL if self.context.random else schedule.ALTERNATING

    def _global(self, count: int) -> None:
        basins, chooser = self.basins, self.chooser
        if self._has_front:
            aim = None if basins.is_exact else self._aims(1)[0]
            chooser.spend(basins.whole_region(aim), count)
            return
        if self.options.trust_region is False and not basins.is_exact:
            self.state.trust_regions.clear()
        basins.look_around()
        basin = basins.whole_region()
        self.expected_improvement = chooser.spend(basin, count)
        if not self.context.random and self.expected_improvement is not None:
            self.state.relative_improvement = self._relative(basin, self.expected_improvement)

    def _local(self, move: Move, count: int) -> None:
        state, basins = self.state, self.basins
        if move == Move.ESCAPE and not basins.begin_escape():
            move = Move.LOCAL
        basin = basins.descend(move, self.chooser.replications)
        improvement = self.chooser.spend(basin, count)
        relative = 1.0 if improvement is None else self._relative(basin, improvement)
        if move == Move.ESCAPE:
            has_returned = np.abs(basin.centre - basins.best).max() < tuning.SAME_BASIN
            if has_returned or relative < 2 * tuning.SPENT:
                basins.end_escape()
        elif self.context.random:
            state.relative_improvement = relative
            runs = int(basin.model.cells.counts.sum())
            state.replications = 1 + basin.noise_limited * (runs // tuning.RUNS_A_REPLICATION)

    def _relative(self, basin: Basin, improvement: float) -> float:
        """An expected improvement, over the way from a typical run to the basin's centre."""
        model, cells = basin.model, self.basins.cells
        gain = float(model.gains(basin.centre[None])[0, 0])
        # The earliest cells fill the space.
        first = cells.take(np.arange(len(cells))[: 2 * len(basin.centre) + 2])
        progress = model.typical_cost(first) - model.cost_at(gain)
        expected = model.cost_at(gain) - model.cost_at(gain + improvement)
        return expected / progress if progress > 0 else 1.0

    def _aims(self, count: int) -> list[Aim]:
        """They go on from those of the last step."""
        model = self.basins.global_model
        costs = model.feasible_costs(model.cells.allowed_points())[1]
        return aims_along(costs, self.state.turn, count)

    def _along_front(self, moves: list[Move], sizes: list[int]) -> None:
        """Exact runs leave their global moves for one at the end, which sees the whole front."""
        basins = self.basins
        for move, size, aim in zip(moves, sizes, self._aims(len(moves)), strict=True):
            if move != Move.GLOBAL:
                self.chooser.spend(basins.part_of_front(aim), size)
            elif not basins.is_exact:
                self.chooser.spend(basins.whole_region(aim), size)
