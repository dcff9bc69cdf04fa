"""Kriging and stochastic Kriging, as GPyTorch and BoTorch models."""
