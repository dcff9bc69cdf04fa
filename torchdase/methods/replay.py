"""Methods of many stages, written as plain procedures and replayed against the stored results.

A procedure asks a `Lab` for outputs. If the history lacks some, the lab raises `Interruption` with
the runs to make, and the procedure starts over once they are made.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from torchdase.methods.method import WAITING, Context, Proposal, Stop


class Interruption(Exception):
    def __init__(self, following: Proposal | Stop) -> None:
        self.following = following


class Lab:
    def __init__(self, context: Context, outputs: Sequence[str], ignored: str = "") -> None:
        """Runs with the purpose `ignored` are not the procedure's."""
        history = context.history
        self._values, self._pending = history.values(outputs), history.pending
        self._rows: dict[bytes, list[int]] = defaultdict(list)
        for row in np.flatnonzero(history.column("purpose") != ignored).tolist():
            self._rows[_key(history.X[row])].append(row)
        self._used: Counter[bytes] = Counter()

    def observe(
        self, X: np.ndarray, counts: int | Sequence[int], purpose: str, fresh: bool = False
    ) -> np.ndarray:
        """(points, most runs, outputs): NaN for a failed run, and beyond a point's own count.

        These are each point's first runs; or if `fresh`, runs that were not returned before.
        """
        wanted, keys = np.broadcast_to(counts, len(X)).tolist(), [_key(x) for x in X]
        spans, needed = [], dict[bytes, int]()
        for key, count in zip(keys, wanted, strict=True):
            start = self._used[key] if fresh else 0
            spans.append(slice(start, start + count))
            self._used[key] = max(self._used[key], start + count)
            needed[key] = max(needed.get(key, 0), start + count)
        points = dict(zip(keys, X, strict=True))
        missing = [
            points[key]
            for key, count in needed.items()
            for _ in range(count - len(self._rows[key]))
        ]
        if missing:
            raise Interruption(Proposal(np.array(missing), purpose))
        values = np.full((len(X), max(wanted, default=0), self._values.shape[1]), np.nan)
        for i, (key, span) in enumerate(zip(keys, spans, strict=True)):
            rows = self._rows[key][span]
            if self._pending[rows].any():
                raise Interruption(Stop(WAITING))
            values[i, : len(rows)] = self._values[rows]
        return values


def _key(x: np.ndarray) -> bytes:
    return (x + 0.0).tobytes()
