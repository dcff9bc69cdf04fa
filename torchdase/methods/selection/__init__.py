"""Choosing the best of a few alternatives."""
