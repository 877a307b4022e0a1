"""The one exception that stands for bad input."""


class InputError(ValueError):
    """A file, parameter or message cannot be used. The text says why, and what to change."""


class TransformError(Exception):
    """A transform is refused or unavailable. `patience` is how long it may yet come, in ns."""

    def __init__(self, cause: str, text: str, patience: int = 0, lead: int = 0) -> None:
        super().__init__(text)
        self.cause = cause
        self.patience = patience
        self.lead = lead  # ns by which the time asked for is ahead of the newest sample
