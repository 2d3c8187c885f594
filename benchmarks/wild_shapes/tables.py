"""The manual's tables, from the records' rows."""

from collections.abc import Mapping, Sequence

import numpy as np

from syncdiff_jax.io.sheets import markdown_table

from .specimens import Row

# A case's rows, by their kind and run.
Rows = Mapping[tuple[str, str], Row]
# A cut pair is right if its error is within the first of the whole pair's, and wrong beyond the second.
_RIGHT, _WRONG = 2, 5


def tables(records: Mapping[str, Rows]) -> dict[str, str]:
    whole, cut = records["whole"], records["cut"]
    excess = {
        (kind, run): row | {"excess": row["error"] - whole[kind, run.rpartition(" ")[0]]["error"]}
        for (kind, run), row in cut.items()
        if np.isfinite(row["error"])
    }
    return {
        "whole": _whole(whole, records["pyfm"]),
        "cut": _cut(excess),
        "doubt": _doubt(whole, excess),
        "landmarks": markdown_table(
            ["Kind", "Runs", "Mean error", "Worst error"],
            (_errors(kind, rows) for kind, rows in _by_kind(records["landmarks"]).items()),
        ),
        "people": _people({**records["parts"], **records["hands"]}),
        "references": _references(records["references"]),
    }


def _whole(ours: Rows, theirs: Rows) -> str:
    return markdown_table(
        [
            "Kind",
            "Pairs",
            "Mean error",
            "Worst error",
            "pyFM's mean error",
            "Wrong side",
            "Withheld",
            "Seconds",
        ],
        (
            [
                *_errors(kind, rows),
                f"{_of(_by_kind(theirs)[kind], 'error').mean():.2f}",
                _count(rows, "wrong_side"),
                _count(rows, "withheld"),
                f"{np.median(_of(rows, 'seconds')):.0f}",
            ]
            for kind, rows in _by_kind(ours).items()
        ),
    )


def _cut(cut: Rows) -> str:
    def cells(kind: str, rows: Sequence[Row]) -> list[str]:
        excess, is_withheld = _of(rows, "excess"), _of(rows, "withheld") > 0
        counts = excess <= _RIGHT, (excess > _WRONG) & is_withheld, (excess > _WRONG) & ~is_withheld
        return [kind, str(len(rows)), *(str(each.sum()) for each in counts)]

    return markdown_table(
        [
            "Kind",
            "Pairs",
            "Right",
            "Wrong and withheld",
            "Silently wrong",
        ],
        (cells(kind, rows) for kind, rows in (_by_kind(cut) | {"All": list(cut.values())}).items()),
    )


def _doubt(whole: Rows, cut: Rows) -> str:
    groups = {
        "Whole pairs with an error under 5": [row for row in whole.values() if row["error"] < 5],
        "Cut pairs with an error under 5": [row for row in cut.values() if row["error"] < 5],
        "Whole pairs with an error over 20": [row for row in whole.values() if row["error"] > 20],
        "Cut pairs with an error over 20": [row for row in cut.values() if row["error"] > 20],
    }
    cells = ([name, str(len(rows)), _count(rows, "withheld")] for name, rows in groups.items())
    return markdown_table(["Maps", "Count", "Withheld"], cells)


def _people(records: Rows) -> str:
    def cells(kind: str, rows: Sequence[Row]) -> list[str]:
        is_right = (_of(rows, "error") < _WRONG) & ~np.array([row.get("wrong_side", 0) for row in rows], bool)
        is_withheld = _of(rows, "withheld") > 0
        counts = is_right, is_right & is_withheld, ~is_right & is_withheld, ~is_right & ~is_withheld
        return [kind, str(len(rows)), *(str(each.sum()) for each in counts)]

    header = ["Kind", "Pairs", "Right", "Right but withheld", "Wrong and withheld", "Silently wrong"]
    return markdown_table(header, (cells(*each) for each in _by_kind(records).items()))


def _references(rows: Rows) -> str:
    def cells(kind: str, count: str, row: Row) -> list[str]:
        shares = [f"{row[key]:.0%}" for key in ("variance", "variance_of_others")]
        checks = ["", ""]
        if "validation_over_true" in row:
            checks = [
                f"{row['validation_over_true']:.2f}",
                f"{row['large_in_widest_fifth']:.0f} of {row['large_errors']:.0f}",
            ]
        return [f"{row['specimens']:.0f} {kind}", count, f"{row['error']:.2f}", *shares, *checks]

    header = ["Study", "References", "Error", "Variance kept", "Variance kept by the others"]
    header += ["Validation ÷ true error", "Large errors that the spread finds"]
    return markdown_table(header, (cells(*key, row) for key, row in sorted(rows.items())))


def _by_kind(rows: Rows) -> dict[str, list[Row]]:
    return {kind: [row for key, row in rows.items() if key[0] == kind] for kind, _ in sorted(rows)}


def _of(rows: Sequence[Row], key: str) -> np.ndarray:
    return np.array([row[key] for row in rows])


def _count(rows: Sequence[Row], key: str) -> str:
    return f"{_of(rows, key).sum():.0f}"


def _errors(kind: str, rows: Sequence[Row]) -> list[str]:
    errors = _of(rows, "error")
    return [kind, str(len(rows)), f"{errors.mean():.2f}", f"{errors.max():.1f}"]
