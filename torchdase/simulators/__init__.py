"""What a study runs: Python functions and external programs. Workers load it without torch."""
