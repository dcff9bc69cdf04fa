"""The answer of any optimiser: its fresh runs, its intervals and the verdicts on its limits."""
