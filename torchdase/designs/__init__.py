"""Experimental designs. Each takes a space, or the number of inputs."""

from torchdase.designs.composite import box_behnken, central_composite
from torchdase.designs.definitive import definitive_screening
from torchdase.designs.design import Design, from_table
from torchdase.designs.factorial import (
    crossed,
    fractional_factorial,
    full_factorial,
    one_at_a_time,
    plackett_burman,
    rechtschaffner,
)
from torchdase.designs.latin import extend, latin_hypercube, sobol
from torchdase.designs.optimal_designs import optimal
from torchdase.designs.orthogonal import orthogonal_array
from torchdase.designs.rules import EqualPrecision, RelativePrecision
from torchdase.designs.tails import tail_covering

__all__ = [
    "Design",
    "EqualPrecision",
    "RelativePrecision",
    "box_behnken",
    "central_composite",
    "crossed",
    "definitive_screening",
    "extend",
    "fractional_factorial",
    "from_table",
    "full_factorial",
    "latin_hypercube",
    "one_at_a_time",
    "optimal",
    "orthogonal_array",
    "plackett_burman",
    "rechtschaffner",
    "sobol",
    "tail_covering",
]
