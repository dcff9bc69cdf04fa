"""Fitting a simulator's parameters to measurements. `search` has the overview."""
