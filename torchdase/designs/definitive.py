"""Jones and Nachtsheim's definitive screening designs."""

from __future__ import annotations

import itertools

import numpy as np

from torchdase.designs.design import Design, Factors, check_size, from_coded, read_factors
from torchdase.designs.fields import conference
from torchdase.errors import InputError, check_count
from torchdase.space.inputs import Categorical, count_of


def definitive_screening(factors: Factors, *, extra_runs: int = 0) -> Design:
    """Three levels in about 2k + 1 runs, with main effects clear of all second-order terms.

    It is a conference matrix, its mirror image, and the centre. An input with two values takes
    them in place of the middle, and adds a second centre run.

    Args:
        factors: A space, or the number of inputs from −1 to 1.
        extra_runs: At least so many more, which help to tell the active second-order terms apart.
    """
    space = read_factors(factors)
    for name, item in space.items():
        if isinstance(item, Categorical) and count_of(item) > 2:
            raise InputError(f"{name!r} has more than two levels. Use td.designs.optimal.")
    k = len(space)
    least = max(4, k + (check_count("extra_runs", extra_runs, minimum=0) + 1) // 2)
    check_size(2 * least, least)
    sizes = itertools.count(least + least % 2, 2)
    half = next(own for own in map(conference, sizes) if own is not None)[:, :k].astype(float)
    two = np.array([count_of(item) == 2 for item in space.values()])
    centre = np.zeros((1, k))
    if two.any():
        half = np.vstack([half, centre])
        half, centre = np.where(two & (half == 0), 1, half), centre[:0]
    return from_coded("Definitive screening", space, np.vstack([half, -half, centre]) + 0.0)
