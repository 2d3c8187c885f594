"""What flags and arguments may name. It imports nothing heavy, so that `--help` answers at once."""

from pathlib import Path

_PACKAGE = Path(__file__).parent
SHIPPED = _PACKAGE / "encoder" / "shipped"
# A wheel holds the checkout's `configs/` inside the package.
_CONFIGS = next(path for path in (_PACKAGE / "recipes", _PACKAGE.parent / "configs") if path.is_dir())

RECIPES = {path.stem: path for path in _CONFIGS.rglob("*.py")}
SETTINGS = tuple(sorted(RECIPES))
# The only shipped weights that saw no data for research only, and so the only ones that are used unasked.
FREE_WEIGHTS = "people"
CONVERSIONS = ("spectral", "nearest")
REFINEMENTS = ("none", "spectral", "zoomout", "diffusion")
MIRRORS = ("auto", "no", "yes")
# More vertices than this only cost time.
MAX_VERTICES = 12_000


def shipped_weights() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob("*.npz"))
