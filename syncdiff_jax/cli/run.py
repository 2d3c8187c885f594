"""From the command line to an exit status."""

import io
import logging
import os
import signal
import sys
import traceback
from collections.abc import Callable, Sequence
from typing import Any

from syncdiff_jax.cli.arguments import parse
from syncdiff_jax.errors import DoubtError, InputError, RunError, Stopped
from syncdiff_jax.runtime import in_cluster, is_lead


def main(argv: Sequence[str] | None = None) -> int:
    def run() -> None:
        arguments = parse(sys.argv[1:] if argv is None else argv)
        arguments.run(arguments)

    return run_as_command(run)


def run_as_command(function: Callable[[], None]) -> int:
    """The exit status.

    It is 1 for a run that cannot go on, 2 for a user's mistake, 3 if a doubtful result was withheld, and
    128 + N for signal N.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    log = logging.getLogger("syncdiff_jax")
    log.handlers, log.propagate = [_Console()], False
    log.setLevel(logging.INFO)
    sys.unraisablehook = _report_unraisable
    try:
        function()
    except Stopped as stop:
        print(stop, file=sys.stderr)
        return 128 + stop.signal_number
    except KeyboardInterrupt:
        return _fail("interrupted", 128 + signal.SIGINT)
    except DoubtError as doubt:
        return _fail(f"withheld: {doubt}", 3)
    except (InputError, RunError) as error:
        return _fail(f"error: {error}", 2 if isinstance(error, InputError) else 1)
    except OSError as error:
        mistake = isinstance(
            error, PermissionError | FileNotFoundError | NotADirectoryError | IsADirectoryError
        )
        return _fail(
            f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}", 1 + mistake
        )
    except Exception:
        if not in_cluster():
            raise
        return _fail(
            f"{traceback.format_exc()}error: if another process has died, start all again to resume", 1
        )
    return 0


def _report_unraisable(unraisable: Any) -> None:
    """After a damaged checkpoint, of which we warn, Orbax's other reads end with nobody waiting for them."""
    if str(unraisable.exc_value) != "Event loop is closed":
        sys.__unraisablehook__(unraisable)


def _fail(message: str, status: int) -> int:
    print(message, file=sys.stderr, flush=True)
    if in_cluster():
        # An ordinary exit would wait for the other processes, which are waiting for this one's next step.
        os._exit(status)
    return status


class _Console(logging.Handler):
    """Writes above the progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        if record.levelno >= logging.WARNING:
            tqdm.write(f"warning: {record.getMessage()}", sys.stderr)
        elif is_lead():
            tqdm.write(record.getMessage(), sys.stdout)
            sys.stdout.flush()
