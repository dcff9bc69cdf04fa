"""What is optimised: means, a place on a front, or a robust goal."""
