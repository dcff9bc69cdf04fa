"""Kriging with gradients, inducing points, modelled noise, blocks or a known shape."""
