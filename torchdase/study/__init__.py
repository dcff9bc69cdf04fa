"""The one ask and tell loop, its storage, and the running of simulators."""
