"""What the commands share. Each imports its work only when it runs, so that `--help` is quick."""

import argparse
from collections.abc import Callable
from typing import Protocol

from syncdiff_jax.choices import shipped_weights

LABEL_HELP = "of each segmentation that has several: a value, a segment's name, or all"
ACCEPT_HELP = "write the results even if the match is doubtful"
WEIGHTS_HELP = f"a run's folder, a weights file, a URSSM .pth file, or one of: {', '.join(shipped_weights())}"

Run = Callable[[argparse.Namespace], None]


class AddCommand(Protocol):
    def __call__(
        self, name: str, run: Run, summary: str, epilog: str | None = None
    ) -> argparse.ArgumentParser: ...


def say(text: str) -> None:
    from syncdiff_jax.io.sheets import printable

    print(printable(text), flush=True)
