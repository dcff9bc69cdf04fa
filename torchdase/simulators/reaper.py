"""Ending the simulators of a study whose own process is killed, and so cannot end them itself.

Whatever starts during a study inherits a mark in its environment. A small process waits on a pipe
from the study. If that closes, the study has died, and `reap` ends all that has the mark.
"""

from __future__ import annotations

import contextlib
import os
import subprocess
import sys
import uuid
from collections.abc import Iterator
from typing import IO

import psutil

from torchdase.simulators.processes import kill_tree

_PIPES: set[IO[bytes]] = set()


def _close_pipes() -> None:
    """A forked copy of the study would keep them open after its death."""
    while _PIPES:
        _PIPES.pop().close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_pipes)


def _start(mark: str) -> subprocess.Popen[bytes]:
    package = os.path.dirname(os.path.dirname(os.path.dirname(__file__)))
    code = f"import sys; sys.path.append({package!r}); from {__name__} import reap; reap({mark!r})"
    command = [sys.executable, "-P", "-c", code]
    if os.name == "posix":
        # A shell costs a millisecond, where Python would take a hundred.
        command = ["/bin/sh", "-c", 'read -r word || exec "$@"', "torchdase-reaper", *command]
    quiet = subprocess.DEVNULL
    return subprocess.Popen(
        command, 0, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, start_new_session=True
    )


@contextlib.contextmanager
def guarded() -> Iterator[None]:
    """If this process dies inside the block, so does all that it has started there."""
    mark = f"TORCHDASE_STUDY_{uuid.uuid4().hex.upper()}"
    try:
        reaper = _start(mark)
    except OSError:
        # Where no process can be started, there is none to leave behind either.
        reaper = None
    if reaper is None or reaper.stdin is None:
        yield
        return
    _PIPES.add(reaper.stdin)
    os.environ[mark] = "1"
    try:
        yield
    finally:
        os.environ.pop(mark, None)
        _PIPES.discard(reaper.stdin)
        reaper.kill()
        reaper.wait()
        reaper.stdin.close()


def reap(mark: str) -> None:
    sys.stdin.read()
    # A second look finds what was started during the first.
    for _ in range(2):
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error):
                # The tracker of shared memory leaves by itself, after it has tidied up.
                if mark in process.environ() and not _is_tracker(process):
                    kill_tree(process.pid)


def _is_tracker(process: psutil.Process) -> bool:
    return any("resource_tracker" in word for word in process.cmdline())
