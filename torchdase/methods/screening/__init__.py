"""Finding the few inputs that matter."""
