"""Runs as arrays: their columns, their distinct points and replications, and polynomial terms."""
