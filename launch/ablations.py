"""Runs the paper's ablations and its sweep over T, and writes their table."""

import sys

from syncdiff_jax.cli.ablations import main

if __name__ == "__main__":
    sys.exit(main())
