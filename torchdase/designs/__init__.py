"""Experimental designs. Each takes a space, or the number of inputs."""

from torchdase.designs.design import Design
from torchdase.designs.latin import latin_hypercube

__all__ = ["Design", "latin_hypercube"]
