"""Telling whether a process lives, and ending one with all that it started."""

from __future__ import annotations

import contextlib
import os
import signal
import socket
import uuid

import psutil

# The owners in this process that are running simulators at this moment.
ACTIVE: set[str] = set()


def _identity(pid: int) -> str:
    # The start time tells a process from a later one with the same number.
    return f"{socket.gethostname()} {pid} {psutil.Process(pid).create_time():.0f}"


def new_owner() -> str:
    return f"{_identity(os.getpid())} {uuid.uuid4().hex[:8]}"


def is_alive(owner: str) -> bool:
    """False also for an owner on another machine, which cannot be asked."""
    identity, pid = owner.rsplit(" ", 1)[0], int(owner.split(" ")[-3])
    if pid == os.getpid():
        return owner in ACTIVE
    try:
        return _identity(pid) == identity and psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def describe_owner(owner: str) -> str:
    host, pid = owner.rsplit(" ", 3)[:2]
    return f"process {pid} on {host}"


def kill_tree(pid: int) -> None:
    """End a process, its descendants, and the process groups that any of them leads."""
    try:
        root = psutil.Process(pid)
        family = [*root.children(recursive=True), root]
    except psutil.Error:
        family = []
    for process in family:
        # A group also holds those whose parent has already gone.
        if hasattr(os, "killpg"):
            with contextlib.suppress(OSError):
                os.killpg(process.pid, signal.SIGKILL)
        with contextlib.suppress(psutil.Error):
            process.kill()
