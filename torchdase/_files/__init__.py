"""Reading and writing tables, and the archive that holds a model."""
