"""Ctrl-C as a request to stop early, with the estimate so far."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import jax


@contextmanager
def interruptible(notice: str = "") -> Iterator[threading.Event]:
    """The first Ctrl-C sets the event and prints the `notice`, and a second one raises as usual.

    Only the main thread gets signals, and hosts that stopped at different times would wait for each other.
    """
    event = threading.Event()
    main = threading.current_thread() is threading.main_thread()
    if (
        not main
        or jax.process_count() > 1
        or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
    ):
        yield event
        return

    def note(*_: object) -> None:
        event.set()
        if notice:
            print(notice, file=sys.stderr)
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield event
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
