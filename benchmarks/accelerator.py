"""For whoever has a GPU or TPU: checks it against the CPU, then times training and evaluation on it.

It needs no data set. Each part runs in a process of its own, so that one that fails or runs out of memory
is reported and the rest go on. The whole ends within --minutes.
"""

import importlib.util
import json
import subprocess
import sys
import time
from typing import Any

from harness import parser, report

_MOST_SECONDS_OF_A_PART = 180


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--small", action="store_true", help="tiny sizes, to try the script on a CPU")
    flags.add_argument("--tf32", action="store_true", help="time both libraries with TensorFloat-32")
    flags.add_argument("--minutes", type=float, default=7.5, help="(default: %(default)s)")
    flags.add_argument("--part", nargs="+", metavar="WORD", help="run one part here, such as: step 5000 4")
    options = flags.parse_args()
    if options.part:
        import accelerator_parts

        name, *sizes = options.part
        setting = accelerator_parts.Setting(options.small, options.tf32)
        print(json.dumps(getattr(accelerator_parts, name)(setting, *map(int, sizes))))
        return
    sizes, batches = ([400], [2]) if options.small else ([5000, 12000], [1, 4, 16])
    steps = [f"step {size} {batch}" for batch in batches for size in sizes]
    baselines = [f"torch_port {size}" for size in sizes]
    first = [f"check {sizes[0]}", f"evaluation {sizes[0]}", f"host {sizes[0]} {batches[len(batches) // 2]}"]
    deadline, parts = time.monotonic() + 60 * options.minutes, {}
    shared = ["--small"] * options.small + ["--tf32"] * options.tf32
    for part in (*first, *steps[: len(sizes)], *baselines, *steps[len(sizes) :]):
        parts[part] = _run(part, shared, min(deadline - time.monotonic(), _MOST_SECONDS_OF_A_PART))
        print(f"{part}: {json.dumps(parts[part])}", file=sys.stderr, flush=True)
    report({"tf32": options.tf32, "parts": parts}, options.json)
    sys.exit(any("failed" in figures for figures in parts.values()))


def _run(part: str, shared: list[str], seconds: float) -> dict[str, Any]:
    if part.startswith("torch") and importlib.util.find_spec("torch") is None:
        return {"skipped": 'needs PyTorch: pip install ".[bench]"'}
    if seconds <= 0:
        return {"failed": "no time was left; raise --minutes"}
    command = [sys.executable, __file__, *shared, "--part", *part.split()]
    try:
        child = subprocess.run(command, capture_output=True, text=True, timeout=seconds)
    except subprocess.TimeoutExpired:
        return {"failed": f"did not end within {seconds:.0f} s; try --part {part}"}
    if child.returncode:
        errors = [line for line in child.stderr.splitlines() if "Error" in line] or [child.stderr.strip()]
        return {"failed": f"status {child.returncode}: {errors[-1][-300:]}"}
    return json.loads(child.stdout.splitlines()[-1])


if __name__ == "__main__":
    main()
