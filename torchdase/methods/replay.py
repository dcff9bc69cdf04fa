"""Methods of many stages, written as plain procedures and replayed against the stored results.

A procedure asks a `Lab` for outputs. If the history lacks some, the lab raises `Interruption` with
the runs to make, and the procedure starts over once they are made.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from torchdase._data.arrays import row_bytes
from torchdase.errors import check_choice
from torchdase.methods.method import FINISHED, WAITING, Context, Proposal, Stop


class Interruption(Exception):
    def __init__(self, following: Proposal | Stop) -> None:
        self.following = following


def following(procedure: Callable[[], object]) -> Proposal | Stop:
    """The runs that a procedure still needs, if it cannot get to its end."""
    try:
        procedure()
    except Interruption as interruption:
        return interruption.following
    return Stop(FINISHED)


def studied_outputs(context: Context) -> tuple[str, ...]:
    """The outputs that the study names, or else all numeric ones; none before the first result."""
    names, known = context.goal.objectives, context.history.output_names
    for name in names if known else ():
        check_choice("output", name, context.history.numeric_outputs)
    return names or known


class Lab:
    def __init__(
        self,
        context: Context,
        outputs: Sequence[str],
        ignored: Sequence[str] = (),
        partial: bool = False,
    ) -> None:
        """Runs of the `ignored` purposes do not count. If `partial`, missing runs are NaN."""
        history, self._partial = context.history, partial
        self._values, self._pending = history.values(outputs), history.pending
        # Tuples of numbers cost the garbage collector nothing, where lists would.
        self._rows: dict[bytes, tuple[int, ...]] = {}
        counted = np.flatnonzero(~np.isin(history.column("purpose"), ignored))
        for row, key in zip(counted.tolist(), row_bytes(history.X[counted]).tolist(), strict=True):
            self._rows[key] = (*self._rows.get(key, ()), row)
        self._used: dict[bytes, int] = {}

    def observe(
        self,
        X: np.ndarray,
        counts: int | Sequence[int],
        purpose: str,
        fresh: bool = False,
        streams: np.ndarray | None = None,
    ) -> np.ndarray:
        """(points, most runs, outputs): NaN for a failed run, and beyond a point's own count.

        These are each point's first runs; or if `fresh`, runs that were not returned before.
        """
        wanted, keys = np.broadcast_to(counts, len(X)).tolist(), row_bytes(X).tolist()
        found, planned, missing = [], dict[bytes, int](), list[int]()
        for i, (key, count) in enumerate(zip(keys, wanted, strict=True)):
            used, own = self._used.get(key, 0), self._rows.get(key, ())
            end = used + count if fresh else count
            found.append(own[end - count : end])
            if end > used:
                self._used[key] = end
            if end > (there := planned.get(key, len(own))):
                missing += [i] * (end - there)
                planned[key] = end
        if missing and not self._partial:
            labels = None if streams is None else streams[missing]
            raise Interruption(Proposal(X[missing], purpose, streams=labels))
        rows = np.array([row for own in found for row in own], dtype=int)
        if not self._partial and self._pending[rows].any():
            raise Interruption(Stop(WAITING))
        most = max(wanted, default=0)
        values = np.full((len(X), most, self._values.shape[1]), np.nan)
        values[np.arange(most) < np.array([*map(len, found)])[:, None]] = self._values[rows]
        return values
