"""One self-contained HTML page: the answer, how far to trust it, and the pictures."""
