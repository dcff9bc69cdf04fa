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


def turns(cycle: Cycle, first: int, count: int) -> list[Move]:
    return [cycle[turn % len(cycle)] for turn in range(first, first + count)]
