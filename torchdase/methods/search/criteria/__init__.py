"""How a move spends its runs: what a run is worth, and which are picked."""
