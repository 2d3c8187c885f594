"""Ctrl-C and SIGTERM as a request to save and stop."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def deferred_signals() -> Iterator[Callable[[], int]]:
    """Yields a function that gives the signal received so far, or 0. A second Ctrl-C is not deferred.

    To act on the signal, raise an exception. If the block ends without one, the signal is passed on.
    """
    received = [0]

    def note(number: int, _frame: object) -> None:
        if received[0] == number == signal.SIGINT:
            raise KeyboardInterrupt
        received[0] = number

    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if in_main_thread else ()
    previous = {number: signal.signal(number, note) for number in numbers}
    try:
        yield lambda: received[0]
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
    if received[0]:
        signal.raise_signal(received[0])
