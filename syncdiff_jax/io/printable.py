"""Users' names, made safe to show."""

import unicodedata


def printable(text: str) -> str:
    """Replaces control characters, and the surrogates that stand for a file name's undecodable bytes."""
    return "".join("\ufffd" if unicodedata.category(letter) in ("Cc", "Cs") else letter for letter in text)


def shortened(text: str, limit: int) -> str:
    """Printable text of at most `limit` characters. The middle goes, since names differ at their ends."""
    text = printable(text)
    kept = (limit - 1) // 2
    return text if len(text) <= limit else f"{text[:kept]}…{text[-kept:]}"
