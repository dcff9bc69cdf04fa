"""Numerical building blocks on bare tensors."""
