"""Random streams that derive from one seed, and never touch a global generator."""

from __future__ import annotations

from enum import IntEnum

import numpy as np

from torchdase.errors import check_count


class Purpose(IntEnum):
    """The first key of a stream. Stored studies depend on these values."""

    SIMULATOR = 0
    METHOD = 1
    DESIGN = 2
    FIT = 3
    BOOTSTRAP = 4
    SAMPLE = 5


def resolve_seed(seed: int | None) -> int:
    """The given seed, or a fresh one for None."""
    if seed is None:
        return int(np.random.default_rng().integers(2**63))
    return check_count("seed", seed, minimum=0)


def stream(seed: int | None, purpose: Purpose, *keys: int) -> np.random.Generator:
    """A generator that is independent of those with another seed, purpose or keys.

    Numbers are drawn on the host, so a seed means the same on every device.
    """
    sequence = np.random.SeedSequence(resolve_seed(seed), spawn_key=(int(purpose), *keys))
    return np.random.Generator(np.random.PCG64DXSM(sequence))
