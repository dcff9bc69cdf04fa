"""Where runs are made: in this process, in local processes, or on somebody's executor."""

from __future__ import annotations

import functools
import os
import queue
import signal
import sys
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from typing import Any

import cloudpickle
import loky
import psutil

from torchdase.errors import InputError, check_count, check_positive
from torchdase.simulators.function import Outcome, Simulator, Task, call
from torchdase.simulators.processes import kill_tree

# How many runs an executor of unknown size is given at a time.
_WINDOW = 4096
# A simulator of more bytes than this goes to a Dask cluster only once.
_SENT_WITH_EACH_RUN = 50_000


class Workers:
    """Makes runs one at a time in this process."""

    size: int | None = 1

    def __init__(self, simulator: Simulator) -> None:
        self.simulator = simulator

    @property
    def capacity(self) -> int:
        return self.size or _WINDOW

    def submit(self, tasks: Sequence[Task]) -> Future[list[Outcome]]:
        future: Future[list[Outcome]] = Future()
        future.set_result(call(self.simulator, tasks))
        return future

    def close(self) -> None:
        """End what is still running, as far as that is ours to end."""


class _Portable:
    """Lets lambdas and a notebook's functions reach executors that use plain pickle."""

    def __init__(self, simulator: Simulator) -> None:
        self.simulator = simulator

    @functools.cached_property
    def pickled(self) -> bytes:
        return cloudpickle.dumps(self.simulator)

    def __call__(self, tasks: Sequence[Task]) -> list[Outcome]:
        return call(self.simulator, tasks)

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[bytes]]:
        return _unpickled, (self.pickled,)


@functools.lru_cache(maxsize=1)
def _unpickled(pickled: bytes) -> _Portable:
    return _Portable(cloudpickle.loads(pickled))


def _call_pickled(pickled: bytes, tasks: Sequence[Task]) -> list[Outcome]:
    return _unpickled(pickled)(tasks)


class _Borrowed(Workers):
    """The user's executor, which stays open."""

    def __init__(self, simulator: Simulator, executor: Any, size: int | None) -> None:
        self._client = executor if hasattr(executor, "get_executor") else None
        if self._client is not None:
            # Dask would otherwise take equal calls for one.
            executor = executor.get_executor(pure=False)
        if not isinstance(executor, Executor):
            raise InputError(
                f"executor must be a concurrent.futures.Executor or Dask Client, not {executor!r}."
            )
        self._function, self._size = _Portable(simulator), size
        submit: Any = executor.submit
        self._submit = functools.partial(submit, self._function)
        if self._client is not None and len(self._function.pickled) > _SENT_WITH_EACH_RUN:
            # As a task's result the cluster hands it on, and makes it again if a worker is lost.
            sent = self._client.submit(bytes, self._function.pickled)
            self._submit = functools.partial(submit, _call_pickled, sent)
        self._open: set[Future[list[Outcome]]] = set()

    @property
    def size(self) -> int | None:  # type: ignore[override]
        if self._size is None and self._client is not None:
            # A cluster grows and shrinks while jobs start and end.
            return max(1, sum(self._client.nthreads().values()))
        return self._size

    @property
    def capacity(self) -> int:
        return self._size or _WINDOW

    def submit(self, tasks: Sequence[Task]) -> Future[list[Outcome]]:
        future = self._submit(tasks)
        self._open.add(future)
        future.add_done_callback(self._open.discard)
        return future

    def close(self) -> None:
        for future in list(self._open):
            future.cancel()


class _Local(Workers):
    """Each worker is a pool of one process, so that its death or time-out harms no other run."""

    def __init__(self, simulator: Simulator, size: int, timeout: float | None) -> None:
        self.size, self._timeout, self._function = size, timeout, _Portable(simulator)
        try:
            self._function.pickled  # noqa: B018
        except Exception as error:
            raise InputError(
                f"simulate cannot be sent to a worker process: {error}. Open files and connections "
                "inside it, or pass executor=ThreadPoolExecutor()."
            ) from error
        self._threads = ThreadPoolExecutor(size, "torchdase")
        self._idle: queue.SimpleQueue[tuple[Executor, int]] = queue.SimpleQueue()
        self._pools: dict[Executor, int] = {}
        self._lock, self._closed = threading.Lock(), False

    def submit(self, tasks: Sequence[Task]) -> Future[list[Outcome]]:
        return self._threads.submit(self._run, tasks)

    def _start(self) -> tuple[Executor, int]:
        pool = loky.ProcessPoolExecutor(1, initializer=_serve, initargs=(os.getpid(),))
        try:
            # Starting up and importing the simulator do not count against the time-out.
            pid = pool.submit(_ready, self._function).result()
        except BaseException:
            pool.shutdown(kill_workers=True)
            raise
        with self._lock:
            self._pools[pool] = pid
        return pool, pid

    def _take(self) -> tuple[Executor, int]:
        try:
            pool, pid = self._idle.get_nowait()
        except queue.Empty:
            return self._start()
        if psutil.pid_exists(pid):
            return pool, pid
        self._end(pool)
        return self._take()

    def _end(self, pool: Executor) -> None:
        with self._lock:
            pid = self._pools.pop(pool, None)
        if pid is not None:
            kill_tree(pid)
            pool.shutdown(kill_workers=True)  # type: ignore[call-arg]

    def _run(self, tasks: Sequence[Task]) -> list[Outcome]:
        pool, pid = self._take()
        try:
            if not self._closed:
                outcomes = pool.submit(self._function, tasks).result(self._timeout)
                self._idle.put((pool, pid))
                return outcomes
        except TimeoutError:
            reason = f"Timed out after {self._timeout:g} s"
        except (BrokenExecutor, loky.process_executor.ShutdownExecutorError) as error:
            reason = f"The worker process died\n{error}"
        self._end(pool)
        if self._closed:
            raise BrokenExecutor("The study was stopped.")
        return [Outcome({}, reason)] * len(tasks)

    def close(self) -> None:
        self._closed = True
        while not self._idle.empty():
            # An idle worker leaves in good order, and flushes what the simulator wrote.
            pool = self._idle.get()[0]
            with self._lock:
                self._pools.pop(pool, None)
            pool.shutdown()
        for pool in list(self._pools):
            self._end(pool)
        self._threads.shutdown(cancel_futures=True)
        for pool in list(self._pools):
            self._end(pool)


def _ready(function: _Portable) -> int:
    return os.getpid()


def _serve(parent: int) -> None:
    """Leave Ctrl-C to the study, and do not outlive it."""
    signal.signal(signal.SIGINT, lambda *_: None)
    # loky would replace a worker that has grown, as one does that loads its model on first use.
    loky.process_executor._MAX_MEMORY_LEAK_SIZE = sys.maxsize

    def watch() -> None:
        study = psutil.Process(parent)
        try:
            while study.is_running() and study.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        finally:
            kill_tree(os.getpid())

    threading.Thread(target=watch, daemon=True).start()


def choose_workers(
    simulator: Simulator, workers: int | None, executor: Any, timeout: float | None
) -> Workers:
    size = None if workers is None else check_count("workers", workers)
    timeout = None if timeout is None else check_positive("timeout", timeout)
    if executor is None and timeout is None and size in (None, 1):
        return Workers(simulator)
    if executor is None:
        return _Local(simulator, size or 1, timeout)
    if timeout is not None:
        raise InputError(
            "timeout cannot end a run on your own executor. Use workers= without executor=, or "
            "td.Command(..., timeout=)."
        )
    return _Borrowed(simulator, executor, size)
