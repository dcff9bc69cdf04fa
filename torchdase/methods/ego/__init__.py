"""Efficient global optimisation."""

from torchdase.methods.ego.method import EGO

__all__ = ["EGO"]
