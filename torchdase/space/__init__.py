"""A simulator's inputs: their kinds, their joint distribution, and the region that is allowed."""
