"""The runs of a study: in its database, and mirrored in memory so that a step costs little."""

from __future__ import annotations

import itertools
from collections import Counter, OrderedDict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from torchdase.errors import StorageError
from torchdase.methods.history import WITHDRAWN, Run
from torchdase.simulators.processes import is_alive
from torchdase.study.storage.database import Database
from torchdase.study.storage.spool import Spool

ADDED = "added"


class Ledger:
    """Every change goes through the database, and is read back from it with those of others."""

    def __init__(self, database: Database, columns: list[int]) -> None:
        """Runs that agree in the inputs at `columns` are replications of one point."""
        self.database, self.columns = database, columns
        self.runs: list[Run] = []
        self.queued: OrderedDict[int, None] = OrderedDict()
        self.pending: set[int] = set()
        self.failed: set[int] = set()
        self.retried: set[int] = set()
        self.replications: Counter[tuple[float, ...]] = Counter()
        self.outputs: set[str] = set()  # of the successful runs
        self.calls: set[int] = set()  # the runs that count against a budget
        self._revision = 0
        self._unsaved: dict[int, Run] = {}
        self._spool = Spool(database.path)
        self.refresh()
        for run in self._spool.found():
            # A spool may have outlived the study that it was for.
            if run.id < len(self.runs) and self.runs[run.id].x == run.x:
                self._unsaved[run.id] = run

    def point(self, x: Sequence[float]) -> tuple[float, ...]:
        return tuple(x if len(x) == len(self.columns) else [x[j] for j in self.columns])

    def refresh(self) -> None:
        with self.database.transaction(write=False):
            self._read()

    def _read(self) -> None:
        runs, revision = self.database.runs_since(self._revision)
        known = len(self.runs)
        corrected = any(run.id < known and self.runs[run.id].status == "ok" for run in runs)
        for run in runs:
            self._apply(run)
        if corrected:
            self.outputs = {name for run in self.runs if run.status == "ok" for name in run.outputs}
        self._revision = revision

    def _apply(self, run: Run) -> None:
        number, status = run.id, run.status
        if number > len(self.runs):
            raise self.database.damaged(f"run {len(self.runs)} is missing")
        if number == len(self.runs):
            self.runs.append(run)
        for x in (run.x, run.asked) if run.asked else (run.x,):
            point = self.point(x)
            self.replications[point] = max(self.replications.get(point, 0), run.replication + 1)
        self.runs[number] = run
        if run.retry_of is not None:
            self.retried.add(run.retry_of)
        if status == "queued":
            self.queued[number] = None
        else:
            self.queued.pop(number, None)
        called = run.purpose != ADDED and status in ("pending", "ok", "failed", "discarded")
        (self.pending.add if status == "pending" else self.pending.discard)(number)
        (self.failed.add if status == "failed" and called else self.failed.discard)(number)
        (self.calls.add if called else self.calls.discard)(number)
        if status == "ok":
            self.outputs.update(run.outputs)

    @contextmanager
    def editing(self) -> Iterator[None]:
        """Nobody else writes meanwhile. All the changes are stored, or none."""
        with self.database.lock:
            with self.database.transaction():
                self._read()
                yield
            self.refresh()

    def setting(self, name: str, default: Any = None) -> Any:
        with self.database.transaction(write=False):
            return self.database.setting(name, default)

    def set(self, name: str, value: Any) -> None:
        if self.setting(name) != value:
            with self.database.transaction():
                self.database.set(name, value)

    def snapshot(self) -> list[Run]:
        """All runs, with the results that could not be stored."""
        with self.database.lock:
            return [self._result(run) for run in self.runs] if self._unsaved else list(self.runs)

    def _result(self, run: Run) -> Run:
        """One that has been stored meanwhile stands."""
        return run if run.status in ("ok", "discarded") else self._unsaved.get(run.id, run)

    def shown(self) -> list[Run]:
        return [run for run in self.snapshot() if run.status not in ("queued", *WITHDRAWN)]

    def correct(self, runs: Sequence[Run]) -> None:
        """Write runs while `editing`, and keep any results that they take the place of."""
        old = (self.runs[run.id] for run in runs)
        self.database.keep_replaced(run for run in old if run.status in ("ok", "failed"))
        self.database.write(runs)

    def claim(self, count: float, owner: str | None, budget: float) -> list[Run]:
        """Hand out queued runs, as far as the budget goes."""
        if not self.queued:
            return []
        with self.editing():
            size = int(max(0, min(count, budget - len(self.calls), len(self.queued))))
            chosen = (self.runs[number] for number in itertools.islice(self.queued, size))
            runs = [run._replace(status="pending", owner=owner) for run in chosen]
            self.database.write(runs)
        return runs

    def release(self, owner: str | None = None) -> None:
        """Queue again the unfinished runs of an owner, and of every owner that is gone."""
        with self.editing():
            runs = [self.runs[number] for number in sorted(self.pending)]
            owners = {run.owner for run in runs if run.owner}
            gone = {other for other in owners if other == owner or not is_alive(other)}
            self.database.write(requeued(run) for run in runs if run.owner in gone)
        self.queued = OrderedDict.fromkeys(sorted(self.queued))

    def record(self, finished: Mapping[int, Run]) -> None:
        """Store results. If that must wait or fails, they are spooled, and go with the next."""
        database = self.database

        def spool() -> None:
            with suppress(StorageError):
                self._spool.write(self._unsaved.values())

        with database.lock:
            self._unsaved.update(finished)
            if not self._unsaved:
                return
            database.before_waiting = spool
            try:
                with self.editing():
                    stored = [self.runs[number] for number in self._unsaved]
                    database.write(new for old in stored if (new := self._result(old)) != old)
            except BaseException:
                spool()
                raise
            finally:
                database.before_waiting = None
            self._unsaved.clear()
            self._spool.clear()


def requeued(run: Run) -> Run:
    return run._replace(status="queued", owner=None, outputs={}, failure=None, seconds=None)
