"""The runs as the search sees them: by point, level of fidelity and random stream."""
