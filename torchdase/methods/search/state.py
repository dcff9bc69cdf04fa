"""What EGO carries from one step to the next. A study stores it as JSON."""

from __future__ import annotations

import copy
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from torchdase.methods.search.regions.trust_region import TrustRegion
from torchdase.methods.search.schedule import Move


@dataclass
class SearchState:
    turn: int = 0  # the place in the cycle of moves
    # The last expected improvement, over the way from a typical run to the best.
    relative_improvement: float = 1.0
    steps_below_tolerance: int = 0
    # By move: the local one's, and that of an escape while one is under way.
    trust_regions: dict[str, TrustRegion] = field(default_factory=dict)
    # By move: the parameters of its last model, from which the next fit starts.
    warm_starts: dict[str, Any] = field(default_factory=dict)

    abandoned: list[list[float]] = field(default_factory=list)  # the ends of earlier escapes

    # A search with a block model has these too.
    block_warm_starts: dict[str, Any] = field(default_factory=dict)
    scale: int = 0  # of the real inputs, on which its points lie; see `scales`
    scale_reviewed: int = 0  # how many runs there were then
    streams: list[int] = field(default_factory=list)  # those that the latest runs share
    replications: int = 1  # that the noise calls for at each point
    contenders: list[list[float]] = field(default_factory=list)  # in the final selection

    # With several fidelities, each level goes by its cheapness.
    cheapness: float = 0.0  # of the level that the latest step ran
    other_streams: dict[str, list[int]] = field(default_factory=dict)  # as `streams`, by level
    levels_dropped: bool = False  # whether the cheap levels have turned out not to help

    def switch_level(self, cheapness: float) -> None:
        """Each level goes on with the streams that it had."""
        if cheapness != self.cheapness:
            self.other_streams[str(self.cheapness)] = self.streams
            self.cheapness, self.streams = cheapness, self.other_streams.pop(str(cheapness), [])

    def stored(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> SearchState:
        if "warm_starts" not in stored:
            return cls._from_first_release(stored)
        regions = {move: TrustRegion(**own) for move, own in stored["trust_regions"].items()}
        return replace(cls(**copy.deepcopy(stored)), trust_regions=regions)

    @classmethod
    def _from_first_release(cls, stored: dict[str, Any]) -> SearchState:
        state = cls(stored.get("turn", 0), stored.get("promised", 1.0), stored.get("quiet", 0))
        state.warm_starts = {move: stored[move] for move in Move if move in stored}
        if "centre" in stored:
            parts = (stored[key] for key in ("centre", "points", "radius"))
            state.trust_regions[Move.LOCAL] = TrustRegion(*parts)
        return state
