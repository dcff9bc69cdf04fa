"""Kriging of several coupled responses: a simulator's fidelities, or its correlated outputs."""
