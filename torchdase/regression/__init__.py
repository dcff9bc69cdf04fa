"""Polynomial regression for simulation output."""
