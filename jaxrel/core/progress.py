"""How long work reports its progress: it calls a function with the share that is done."""

from collections.abc import Callable

Progress = Callable[[float], None]


def stretch(progress: Progress | None, start: float = 0.0, end: float = 1.0) -> Progress:
    """The progress of one part of the work, which takes the whole from the share `start` to `end`."""
    return lambda share: None if progress is None else progress(start + (end - start) * share)
