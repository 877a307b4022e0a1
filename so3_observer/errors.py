"""The one exception that stands for bad input."""


class InputError(ValueError):
    """A file, parameter or message cannot be used. The text says why, and what to change."""
