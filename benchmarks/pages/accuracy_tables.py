"""The tables of `docs/accuracy.md`."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from syncdiff_jax.io.sheets import markdown_table

_METHODS = {"ours": "Ours", "pyfm": "pyFM"}


def tables(records: dict[str, dict]) -> dict[str, str]:
    pairs = records["wild"]["pairs"]
    kinds, wild = _by_kind(pairs), [row for label, row in pairs.items() if not label.startswith("FAUST")]

    def of(rows: Iterable[dict], method: str, key: str) -> np.ndarray:
        return np.array([row[method][key] for row in rows if key in row.get(method, {})])

    errors = [
        [
            kind,
            str(len(rows)),
            *(f"{of(rows, method, 'error').mean():.2f}" for method in _METHODS),
            f"{of(rows, 'ours', 'error').max():.1f}",
            str(sum(row["ours"]["mirrored"] != row["mirrored"] for row in rows)),
            f"{np.median(of(rows, 'ours', 'cpu_seconds')):.1f}",
        ]
        for kind, rows in kinds.items()
    ]
    within = ", ".join(
        f"{name} {np.sum(of(wild, method, 'error') <= 10)}" for method, name in _METHODS.items()
    )
    surface = [
        [kind, *(format(of(kinds[kind], "ours", key).mean(), form) for key, form in _SURFACE.items())]
        for kind in ("people", "animals", "femurs", "faces", "teeth")
    ]
    unflagged, forced = [row["ours"] for row in wild], records["wrong"]["pairs"]

    def wrong_with(flag: str) -> list[dict]:
        return [row for label, row in forced.items() if f"{flag}=" in label and row["error"] > 20]

    groups = {
        "Error under 5": [row for row in unflagged if row["error"] < 5],
        "Error over 20": [row for row in unflagged if row["error"] > 20],
        "Two shapes of different kinds": [row for row in forced.values() if "error" not in row],
        "Error over 20, with `--weights humans` forced": wrong_with("weights"),
        "Error over 20, with the wrong `--mirror` forced": wrong_with("mirror"),
    }
    warned = [
        [label, str(len(rows)), str(sum(row["warned"] for row in rows))] for label, rows in groups.items()
    ]
    icp = [
        [
            kind,
            f"{of(kinds[kind][: len(rows)], 'ours', 'error').mean():.2f}",
            *_means(rows, "error", "seconds"),
        ]
        for kind, rows in _by_kind(records["icp"]["pairs"]).items()
    ]
    alone = _by_kind(records["humans"]["pairs"])
    adapted = [
        [kind, *_means(alone[kind][: len(rows)], "error"), *_means(rows, "error")]
        for kind, rows in _by_kind(records["adapted"]["pairs"]).items()
    ]
    held_out = records["held_out"]["pairs"]
    unseen = [
        [
            kind,
            str(len(rows)),
            f"{(each := of(rows, 'ours', 'error')).mean():.2f}",
            f"{each.max():.1f}",
            str(of(rows, "ours", "mirrored").sum()),
            *(
                f"{of(rows, 'ours', 'warned')[chosen].sum()} of {chosen.sum()}"
                for chosen in (each < 5, each > 20)
            ),
        ]
        for kind, rows in _by_kind(held_out).items()
    ]
    collection = records["collection"]
    return {
        "errors": markdown_table(
            ["Kind", "Pairs", *_METHODS.values(), "Our worst", "Wrong hand", "Our seconds"],
            errors,
        ),
        "within": within,
        "held_out": markdown_table(
            ["Kind", "Pairs", "Mean error", "Worst", "Mirrored", "Warned, under 5", "Warned, over 20"], unseen
        ),
        "whole_absent": f"{of(wild, 'ours', 'called_absent').sum() / of(wild, 'ours', 'points').sum():.2%}",
        "incomplete": _incomplete(records["incomplete"]["pairs"], pairs),
        "warnings": markdown_table(["Maps", "Count", "With a warning"], warned),
        "surface": markdown_table(
            ["Kind", "Error of the map", "Of the surface", "Gap, in √area", "Flipped or shrunk"], surface
        ),
        "icp": markdown_table(["Kind", "Ours", "Non-rigid ICP", "Its seconds"], icp),
        "shrec16": _case(records["shrec16"]),
        "parts": _case(records["parts"]),
        "trained": _case(records["trained"]),
        "humans": _case(records["humans"]),
        "adapted": markdown_table(["Kind", "Without", "With"], adapted),
        "landmarks": _case(records["landmarks"]),
        "collection": markdown_table(
            ["Command", "Mean error", "Worst", "Seconds"],
            [
                [
                    f"`{name}`",
                    f"{np.mean(each):.2f}",
                    f"{max(each):.1f}",
                    f"{collection['seconds'][name]:.0f}",
                ]
                for name, each in collection["errors"].items()
            ],
        ),
        "memory": ", and ".join(
            f"{count} take {records['register_memory']['cpu_seconds'][count]:.0f} CPU-s and {peak:.2f} GB"
            for count, peak in records["register_memory"]["peak_gb"].items()
        ),
    }


_SURFACE = {"error": ".2f", "registered_error": ".2f", "gap": ".5f", "bad_triangles": ".2%"}


def _incomplete(cut: dict[str, dict], whole: dict[str, dict]) -> str:
    def figures(labels: list[str], case: str) -> list[str]:
        rows = {label: cut[label][case] for label in labels if cut[label][case]["error"] is not None}
        excess = np.array([row["error"] - whole[label]["ours"]["error"] for label, row in rows.items()])
        is_silent = ~np.array([row["warned"] for row in rows.values()])
        counts = (np.sum([row[key] for row in rows.values()], axis=0) for key in ("absent", "present"))
        shares = " and ".join(f"{called / total:.0%}" if total else "none" for called, total in counts)
        return [f"{np.sum(excess <= 2)} of {len(rows)}", str(np.sum(is_silent & (excess > 5))), shares]

    groups = {kind: [label for label in cut if label.split()[0] == kind] for kind in sorted(_by_kind(cut))}
    columns = ["right", "silently wrong", "absent and present points called absent"]
    return markdown_table(
        ["Kind", f"Target cut: {columns[0]}", *columns[1:], f"Both cut: {columns[0]}", *columns[1:]],
        [
            [kind, *figures(labels, "target"), *figures(labels, "both")]
            for kind, labels in (groups | {"All": list(cut)}).items()
        ],
    )


def _by_kind(pairs: dict[str, dict]) -> dict[str, list[dict]]:
    kinds = defaultdict(list)
    for label, row in pairs.items():
        kinds[label.split()[0]].append(row)
    return kinds


def _means(rows: list[dict], *keys: str) -> list[str]:
    return [f"{np.mean([row[key] for row in rows]):.2f}" for key in keys]


def _case(record: dict) -> str:
    rows = [
        [kind, str(len(rows)), *_means(rows, "error"), f"{max(row['error'] for row in rows):.1f}"]
        for kind, rows in _by_kind(record["pairs"]).items()
    ]
    return markdown_table(["Kind", "Pairs", "Mean error", "Worst"], rows)
