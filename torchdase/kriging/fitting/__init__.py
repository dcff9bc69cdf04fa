"""The estimation of Kriging's parameters."""
