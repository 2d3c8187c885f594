"""The same as `syncdiff train`."""

import sys

from syncdiff_jax.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
