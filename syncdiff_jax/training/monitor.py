"""What a run shows of its steps: the progress bar, TensorBoard, and skipped steps by name."""

import logging
import time
from collections import defaultdict, deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import jax
import numpy as np

from syncdiff_jax.errors import RunError
from syncdiff_jax.runtime import is_lead, progress
from syncdiff_jax.training.step import StepReport

# Reports are read this many steps late, so that the device always has work queued.
_LAG = 2

_log = logging.getLogger(__name__)


class Monitor:
    """`pair_names(step)` gives the names of that step's pairs."""

    def __init__(
        self,
        folder: Path,
        steps: range,
        log_every: int,
        max_skipped: int,
        pair_names: Callable[[int], list[str]],
    ) -> None:
        self._log_every, self._max_skipped, self._pair_names = log_every, max_skipped, pair_names
        self._last_step = steps.stop
        self._pending: deque[tuple[int, float, StepReport]] = deque()
        self._window: defaultdict[str, list[float]] = defaultdict(list)
        self._events = _Events(folder, steps.start) if is_lead() else None
        self.bar = progress(desc="training", initial=steps.start, total=steps.stop, unit="step")

    def record(self, step: int, learning_rate: float, report: StepReport) -> None:
        self._pending.append((step, learning_rate, report))
        self.catch_up(_LAG)

    def catch_up(self, lag: int = 0) -> None:
        """Reads the waiting reports. Raises RunError after too many skipped steps in a row."""
        while len(self._pending) > lag:
            step, learning_rate, report = jax.device_get(self._pending.popleft())
            if report.applied:
                values = {
                    **report.terms,
                    "gradient_norm": report.gradient_norm,
                    "learning_rate": learning_rate,
                }
                for name, value in values.items():
                    self._window[name].append(float(np.mean(value)))
            else:
                self._report_skipped(step, report)
            if self._window and ((step + 1) % self._log_every == 0 or step + 1 == self._last_step):
                means = {name: float(np.mean(values)) for name, values in self._window.items()}
                self._window.clear()
                self.bar.set_postfix(loss=f"{means['loss']:.1f}", refresh=False)
                if self._events:
                    self._events.write(step + 1, means)
            self.bar.update()

    def close(self) -> None:
        self.bar.close()
        if self._events:
            self._events.close()

    def _report_skipped(self, step: int, report: StepReport) -> None:
        names = self._pair_names(step)
        faulty = [
            name for name, loss in zip(names, report.terms["loss"], strict=True) if not np.isfinite(loss)
        ]
        terms = [
            name for name, value in report.terms.items() if name != "loss" and not np.isfinite(value).all()
        ]
        cause = f"non-finite {', '.join(terms) or 'gradient'} on {'; '.join(faulty or names)}"
        _log.warning("step %d skipped: %s", step + 1, cause)
        if report.skipped_in_a_row >= self._max_skipped:
            raise RunError(
                f"stopped after {report.skipped_in_a_row} skipped steps in a row, the last for "
                f"{cause}. None reached the weights. If the warnings name one mesh, check it; if they name "
                "many, the weights have diverged: lower the learning rate or turn off train.mixed_precision"
            )


class _Events:
    """TensorBoard's file, written in this thread: a background one would hide a full disk, or hang."""

    def __init__(self, folder: Path, first_step: int) -> None:
        from tensorboardX.event_file_writer import EventsWriter
        from tensorboardX.proto import event_pb2

        folder.mkdir(parents=True, exist_ok=True)
        self._proto, self._writer = (
            event_pb2,
            EventsWriter(str(folder.absolute() / "events"), f".{first_step}"),
        )
        # Makes TensorBoard drop what a killed run logged after its last checkpoint.
        restart = event_pb2.SessionLog(status=event_pb2.SessionLog.START)
        self._writer.write_event(event_pb2.Event(step=first_step + 1, session_log=restart))

    def write(self, step: int, values: dict[str, float]) -> None:
        event = self._proto.Event(step=step, wall_time=time.time())
        for name, value in values.items():
            event.summary.value.add(tag=f"train/{name}", simple_value=value)
        self._writer.write_event(event)
        self._writer.flush()

    def close(self) -> None:
        with suppress(OSError):  # Every write was flushed, and has already raised this.
            self._writer.close()
