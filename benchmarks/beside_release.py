"""Whole commands beside an earlier release's, taking turns. All but a warm `match` have empty caches."""

import json
import statistics
import tempfile
from collections import defaultdict
from pathlib import Path

from harness import parser, report, run_syncdiff


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--data", type=Path, required=True, metavar="FAUST_r")
    flags.add_argument("--released", type=Path, required=True, metavar="DIR", help="a checkout of it")
    flags.add_argument("--weights", type=Path, required=True, metavar="FILE", help="for both to evaluate")
    flags.add_argument("--only", nargs="+", default=["help", "match", "evaluate", "train"])
    options = flags.parse_args()
    data = options.data.resolve()
    root, pair = f"--config.data.root={data}", [data / "off" / f"tr_reg_0{number}.off" for number in (93, 80)]
    # The words of each command, and how often it is run.
    commands = {
        "help": (["--help"], 5),
        "match": (["match", *pair, "--out=out"], 3),
        "evaluate": (
            ["evaluate", "--config=faust", f"--weights={options.weights.resolve()}", root, "--workdir=out"],
            3,
        ),
        "train": (["train", "--config=faust_quick", root, "--workdir=out"], 1),
    }
    times: dict = defaultdict(lambda: defaultdict(list))
    errors: dict = defaultdict(dict)
    for name in options.only:
        words, rounds = commands[name]
        for side, checkout in [("released", options.released), ("ours", None)] * rounds:
            with tempfile.TemporaryDirectory() as folder:
                placed = [str(word).replace("=out", f"={folder}/out") for word in words]
                for label in ("match, cold", "match, warm") if name == "match" else (name,):
                    times[label][side].append(run_syncdiff(placed, Path(folder, "cache"), checkout)[1])
                if (metrics := Path(folder, "out", "metrics.json")).exists():
                    errors[name][side] = json.loads(metrics.read_text())["geodesic_error_x100"]
    seconds = {
        name: {side: statistics.median(each) for side, each in sides.items()} for name, sides in times.items()
    }
    report({"seconds": seconds, "errors": errors}, options.json)


if __name__ == "__main__":
    main()
