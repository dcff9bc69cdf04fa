"""The one description of a run's noise: a variance function times a dispersion, and a shape."""
