"""The errors that the command line reports in one message, without a traceback."""


class InputError(ValueError):
    """A file, folder, flag or setting cannot be used. The message names it and the cause."""


class DoubtError(InputError):
    """A doubtful result was withheld. The message says how to check it, and how to accept it."""


class RunError(RuntimeError):
    """A run cannot go on although its input was sound: the disk is full, or training has diverged."""


class Stopped(KeyboardInterrupt):
    """Training has saved and stopped on a signal."""

    def __init__(self, signal_number: int, step: int) -> None:
        super().__init__(f"stopped and saved at step {step}; run the same command to resume")
        self.signal_number = signal_number
