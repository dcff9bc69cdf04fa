"""How often every public interval holds the truth, and every test keeps a true hypothesis."""

from benchmarks.coverage.report import coverage

__all__ = ["coverage"]
