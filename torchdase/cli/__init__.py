"""The `torchdase` command. Its modules import the library only inside a command."""
