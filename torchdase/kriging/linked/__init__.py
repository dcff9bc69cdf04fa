"""Kriging of several linked responses: a simulator's fidelities, or its correlated outputs."""
