"""The compiled CPU kernels, whose sources are in `src`, and their loader."""
