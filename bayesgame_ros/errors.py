"""The one exception that means "your input is wrong"."""


class InputError(ValueError):
    """Bad input. The message names the cause and the cure; the command line exits 2 with it."""
