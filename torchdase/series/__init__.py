"""The analysis of one long run."""
