"""The analysis of one long run, or of a few replications of it."""
