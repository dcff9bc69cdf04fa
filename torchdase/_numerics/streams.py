"""Random streams that derive from one seed, and never touch a global generator."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from typing import Any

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
    ENVIRONMENT = 6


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


def integer_seed(seed: int, label: int) -> int:
    """A seed from 1 to 2³¹ − 2 for a stream, which no other stream of that study has."""
    mask = 2**31 - 1
    keys = np.random.SeedSequence(seed, spawn_key=(int(Purpose.SIMULATOR),)).generate_state(3)
    value = label + 1
    while True:
        # Each step is a bijection on 31 bits, and so is walking on until the value is in range.
        for key in keys.tolist():
            value = (value + key) * 0x45D9F3B & mask
            value ^= value >> 15
        if 0 < value < mask:
            return value


def sobol_points(n: int, k: int, rng: np.random.Generator | None) -> np.ndarray:
    """The first n points of Sobol's sequence, scrambled if there is a generator."""
    # Workers import this module, and SciPy's statistics would slow their start.
    from scipy.stats import qmc

    engine = qmc.Sobol(k, scramble=rng is not None, rng=rng or np.random.default_rng(0))
    # SciPy warns unless the first draw is a power of two.
    first = engine.random(1 << (n.bit_length() - 1))
    return first if len(first) == n else np.vstack([first, engine.random(n - len(first))])


@contextmanager
def torch_generators(rng: np.random.Generator, device: Any) -> Iterator[None]:
    """Seed torch's global generators for a user's code that draws from them, and restore them."""
    import torch

    seed, on_gpu = int(rng.integers(2**63)), device.type == "cuda"
    with torch.random.fork_rng([device] * on_gpu, device_type="cuda"):
        torch.default_generator.manual_seed(seed)
        if on_gpu:
            torch.cuda.default_generators[device.index].manual_seed(seed)
        yield
