"""The same as `syncdiff evaluate`."""

import sys

from syncdiff_jax.cli import main

if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]]))
