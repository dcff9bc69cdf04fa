"""The kinds of move, and the order in which they take turns."""

from __future__ import annotations

from enum import StrEnum


class Move(StrEnum):
    GLOBAL = "global"  # over the whole region, with a model of all points
    LOCAL = "local"  # in the trust region, with a model of the points near it
    ESCAPE = "escape"  # likewise in another basin, once the best point's promises no more


Cycle = tuple[Move, ...]

ONLY_GLOBAL: Cycle = (Move.GLOBAL,)
ONLY_LOCAL: Cycle = (Move.LOCAL,)
ALTERNATING: Cycle = (Move.GLOBAL, Move.LOCAL)
MOSTLY_LOCAL: Cycle = (Move.LOCAL, Move.LOCAL, Move.LOCAL, Move.GLOBAL)
ESCAPING: Cycle = (Move.ESCAPE, Move.ESCAPE, Move.LOCAL, Move.ESCAPE, Move.ESCAPE, Move.GLOBAL)

# From this many inputs on, a global model knows too little for most runs to be global.
MANY_INPUTS = 10
# Until there are this many points for each input, it is too early to choose a basin.
GLOBAL_POINTS = 4
# A basin is spent when its expected improvement is below this share of the progress so far.
SPENT = 1e-3


def turns(cycle: Cycle, first: int, count: int) -> list[Move]:
    return [cycle[turn % len(cycle)] for turn in range(first, first + count)]
