"""Making runs: the workers, and the loop that keeps them busy."""
