"""A space-filling design that reaches into the tails of uncertain inputs."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from torchdase._numerics.streams import Purpose, stream
from torchdase.designs import exchange
from torchdase.designs.design import Design, check_size, read_factors
from torchdase.designs.latin import random_hypercube
from torchdase.errors import InputError, check_count, check_positive
from torchdase.space.copula import correlation_root
from torchdase.space.space import SpaceLike, coding

# Inputs are drawn no further out than this normal score, beyond which lies a probability of 1e-12.
_MOST_SIGMAS = 7
# Spreading runs apart takes their number squared, and gains little for more than this many.
_MOST_SPREAD_OUT = 1000


def tail_covering(space: SpaceLike, n: int, *, sigmas: float = 5.5, seed: int | None = 0) -> Design:
    """n runs that reach far into the tails, for a metamodel of rare events.

    A Latin hypercube follows the inputs' distribution, so it seldom has a run in an event that is
    rarer than 1/n. This design is even in the `Uncertain` inputs' normal scores instead. One run is
    at the centre, two are at the ends of each of the k such inputs, and the others fill the cube
    between those ends as a maximin hypercube does. Other inputs are spread evenly.

    The runs are no sample of the inputs, so their plain average estimates nothing.

    Args:
        space: The inputs, of which at least one is `Uncertain`. Correlated ones keep their
            dependence.
        n: The number of runs, at least 2k + 2.
        sigmas: How far the runs reach, as a normal score of at most 7. Beyond 5.5 lies a
            probability of 2e-8. The simulator must be able to run there, also with several
            inputs far out at once.
        seed: Reproduces the design.
    """
    space = read_factors(space, 0.0)
    uncertain = coding(space).uncertain
    k = len(uncertain)
    if k == 0:
        raise InputError(
            "space has no Uncertain input, and so no tails. Use latin_hypercube, or give an "
            "input's distribution, such as Uncertain(scipy.stats.norm(0, 1))."
        )
    check_size(check_count("n", n, minimum=2 * k + 2), len(space))
    if check_positive("sigmas", sigmas) > _MOST_SIGMAS:
        raise InputError(f"sigmas must be at most {_MOST_SIGMAS}, not {sigmas!r}.")

    rng = stream(seed, Purpose.DESIGN)
    unit = random_hypercube(n, len(space), rng)
    star = np.vstack([np.zeros(k), np.eye(k), -np.eye(k)])
    unit[: len(star), uncertain] = (star + 1) / 2
    if n <= _MOST_SPREAD_OUT:
        exchange.spread_out(unit, rng, fixed=len(star))
    cube = 2 * unit[:, uncertain] - 1
    if (correlation := coding(space).correlation) is not None:
        # Dependence would carry the cube's corners past the ends, so those move inwards.
        extent = np.abs(cube @ correlation_root(correlation).T).max(1, keepdims=True)
        cube /= extent.clip(1)
    unit[:, uncertain] = ndtr(sigmas * cube)
    unit = coding(space).joined(unit)
    name = f"Design out to ±{sigmas:g}σ"
    return Design(name, space, coding(space).from_unit(unit), unit, True)
