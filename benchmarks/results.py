"""Writes `docs/results.md` from the recorded runs. With --run, it first does runs again and records them."""

import argparse
import json
import subprocess
import sys
from pathlib import Path
from string import Template

from experiments import COMMANDS
from result_tables import tables

from syncdiff_jax.files import write_text

_HERE = Path(__file__).parent
_RECORD = _HERE / "results.json"


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument(
        "--run", nargs="+", default=[], choices=["all", *COMMANDS], metavar="NAME", help="%(choices)s"
    )
    flags.add_argument("--data", default="data", metavar="DIR", help="holds FAUST_r, SCAPE_r and the others")
    flags.add_argument(
        "--runs", type=Path, default=Path("runs/results"), metavar="DIR", help="for the workdirs"
    )
    flags.add_argument("--urssm", default="topkids.pth", metavar="FILE", help="URSSM's weights for TOPKIDS")
    options = flags.parse_args()
    for name in COMMANDS if "all" in options.run else options.run:
        words = [
            word.replace("{runs}", str(options.runs)).replace("{urssm}", options.urssm)
            for word in COMMANDS[name].split()
        ]
        words.append(f"--workdir={options.runs / name}")
        if "demo" not in name:
            words.append(f"--config.data.root={options.data}")
        subprocess.run([sys.executable, "-m", "syncdiff_jax", *words], check=True)
        record(name, options.runs / name)
    write_text(_HERE.parent / "docs" / "results.md", page())


def record(name: str, workdir: Path) -> None:
    metrics = json.loads((workdir / "metrics.json").read_text())
    kept = {key: value for key, value in metrics.items() if key not in ("pck", "config")}
    write_text(_RECORD, json.dumps(_recorded() | {name: kept}, indent=1, sort_keys=True) + "\n")


def page() -> str:
    return Template((_HERE / "results_page.md").read_text("utf-8")).substitute(tables(_recorded()))


def _recorded() -> dict[str, dict]:
    return json.loads(_RECORD.read_text()) if _RECORD.exists() else {}


if __name__ == "__main__":
    main()
