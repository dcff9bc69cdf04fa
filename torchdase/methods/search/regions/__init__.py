"""Where a move looks: trust regions, their candidates, and the scale of the inputs."""
