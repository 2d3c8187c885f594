"""What a run shows of its steps: the progress bar, TensorBoard, and skipped steps by name."""

import logging
import time
from collections import defaultdict, deque
from collections.abc import Callable
from contextlib import suppress
from operator import itemgetter
from pathlib import Path

import jax
import numpy as np

from syncdiff_jax.errors import RunError
from syncdiff_jax.runtime import is_lead, progress
from syncdiff_jax.training.plan import Plan
from syncdiff_jax.training.step import StepReport

# Reports are read this many calls late, so that the device always has work queued.
_LAG = 2

_log = logging.getLogger(__name__)


class Monitor:
    """`pair_names(step)` names that step's pairs."""

    def __init__(
        self,
        folder: Path,
        steps: range,
        plan: Plan,
        pair_names: Callable[[int], list[str]],
    ) -> None:
        self._plan, self._pair_names, self._last_step = plan, pair_names, steps.stop
        self._pending: deque[tuple[range, StepReport]] = deque()
        self._window: defaultdict[str, list[float]] = defaultdict(list)
        self._events = _Events(folder, steps.start) if is_lead() else None
        self.bar = progress(desc="training", initial=steps.start, total=steps.stop, unit="step")

    def record(self, steps: range, report: StepReport) -> None:
        """The report of one step, or one with a row for each of several."""
        self._pending.append((steps, report))
        self.catch_up(_LAG)

    def catch_up(self, lag: int = 0) -> None:
        """Reads the waiting reports. Raises RunError after too many skipped steps in a row."""
        while len(self._pending) > lag:
            steps, reports = self._pending.popleft()
            reports = jax.device_get(reports)
            for row, step in enumerate(steps):
                self._read(step, jax.tree.map(itemgetter(row), reports) if reports.applied.ndim else reports)

    def record_evaluation(self, steps: int, values: dict[str, float]) -> None:
        _log.info("step %d: geodesic error x100 %.3f", steps, values["geodesic_error_x100"])
        if self._events:
            self._events.write(steps, "eval", values)

    def close(self) -> None:
        self.bar.close()
        if self._events:
            self._events.close()

    def _read(self, step: int, report: StepReport) -> None:
        if report.applied:
            values = {
                **report.terms,
                "gradient_norm": report.gradient_norm,
                "learning_rate": self._plan.logged_rate_at(step),
            }
            for name, value in values.items():
                if value is not None:
                    self._window[name].append(float(np.mean(value)))
        else:
            self._report_skipped(step, report)
        if self._window and ((step + 1) % self._plan.log_every == 0 or step + 1 == self._last_step):
            means = {name: float(np.mean(values)) for name, values in self._window.items()}
            self._window.clear()
            self.bar.set_postfix(loss=f"{means['loss']:.1f}", refresh=False)
            if self._events:
                self._events.write(step + 1, "train", means)
        self.bar.update()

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
        if report.skipped_in_a_row >= self._plan.max_skipped:
            raise RunError(
                f"stopped after {report.skipped_in_a_row} skipped steps in a row, the last for "
                f"{cause}. None reached the weights. If the warnings name one mesh, check it; if they name "
                "many, the weights have diverged: lower the learning rate or switch off train.mixed_precision"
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

    def write(self, step: int, section: str, values: dict[str, float]) -> None:
        event = self._proto.Event(step=step, wall_time=time.time())
        for name, value in values.items():
            event.summary.value.add(tag=f"{section}/{name}", simple_value=value)
        self._writer.write_event(event)
        self._writer.flush()

    def close(self) -> None:
        with suppress(OSError):  # Every write was flushed, and has already raised this.
            self._writer.close()
