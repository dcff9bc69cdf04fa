"""Kriging's intervals, bootstrap refits and posterior paths."""
