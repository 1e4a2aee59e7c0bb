"""The bodies of those commands in `cli` that take several steps. Each module has a `run`."""
