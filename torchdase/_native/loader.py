"""Which compiled kernels serve, if any. It imports no torch, so that the command starts quickly."""

from __future__ import annotations

import functools
import importlib
import os
from types import ModuleType

from torchdase.errors import check_choice

SWITCH = "TORCHDASE_KERNEL"


@functools.cache
def extension() -> ModuleType | None:
    """None after an install without a compiler."""
    try:
        return importlib.import_module("torchdase._native._kernels")
    except ImportError:
        return None


@functools.cache
def instruction_sets() -> tuple[str, ...]:
    """Those that the build and this processor have, the fastest first."""
    module = extension()
    return () if module is None else tuple(module.instruction_sets().split())


def instruction_set() -> str | None:
    """The one in use; None for the torch path."""
    choices = [*instruction_sets(), "torch"]
    wanted = os.environ.get(SWITCH, "").strip().lower() or choices[0]
    check_choice(f"The environment variable {SWITCH}", wanted, choices)
    return None if wanted == "torch" else wanted


def description() -> str:
    if chosen := instruction_set():
        return f"compiled, {chosen}"
    if instruction_sets():
        return f"torch, as {SWITCH} asks"
    return "torch; install with a C++ compiler for faster fits"
