"""Kriging as a GPyTorch and BoTorch model, and their kernels and models in torchdase."""
