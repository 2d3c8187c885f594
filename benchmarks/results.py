"""Writes the manual's pages of figures from `records/`. With --run, it first does runs and records them."""

import argparse
import csv
import json
import subprocess
import sys
from pathlib import Path
from string import Template

from pages import accuracy_tables, result_tables
from pages.runs import COMMANDS

from syncdiff_jax.io.files import write_text

_HERE = Path(__file__).parent
RECORD = _HERE / "records" / "results.json"


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument(
        "--run", nargs="+", default=[], choices=["all", *COMMANDS], metavar="NAME", help="%(choices)s"
    )
    flags.add_argument("--data", default="data", metavar="DIR", help="holds FAUST_r, SCAPE_r and the others")
    flags.add_argument(
        "--runs", type=Path, default=Path("runs/results"), metavar="DIR", help="for the workdirs"
    )
    options = flags.parse_args()
    for name in COMMANDS if "all" in options.run else options.run:
        run(name, options.data, options.runs)
        record(name, options.runs / name)
    if not options.run:
        for name, text in pages().items():
            write_text(_HERE.parent / "docs" / name, text)


def run(name: str, data: str, runs: Path) -> dict:
    words = [*COMMANDS[name].split(), f"--workdir={{runs}}/{name}"]
    if "demo" not in name and "data.root" not in COMMANDS[name]:
        words.append("--config.data.root={data}")
    words = [word.format(runs=runs, data=data) for word in words]
    subprocess.run([sys.executable, "-m", "syncdiff_jax", *words], check=True)
    return json.loads((runs / name / "metrics.json").read_text())


def record(name: str, workdir: Path) -> None:
    metrics = json.loads((workdir / "metrics.json").read_text())
    kept = {key: value for key, value in metrics.items() if key not in ("pck", "config", "weights")}
    if metrics["pairs"] <= 25:
        rows = list(csv.DictReader((workdir / "pairs.csv").read_text().splitlines()))
        kept["each_pair"] = {key: [float(row[key]) for row in rows] for key in rows[0] if "geodesic" in key}
    write_text(
        RECORD, json.dumps(json.loads(RECORD.read_text()) | {name: kept}, indent=1, sort_keys=True) + "\n"
    )


def pages() -> dict[str, str]:
    records = {path.stem: json.loads(path.read_text()) for path in RECORD.parent.glob("*.json")}
    tables = {
        "results.md": result_tables.tables(records["results"], records["curve"]["curves"]),
        "accuracy.md": accuracy_tables.tables(records),
    }
    return {
        name: Template((_HERE / "pages" / name).read_text("utf-8")).substitute(each)
        for name, each in tables.items()
    }


if __name__ == "__main__":
    main()
