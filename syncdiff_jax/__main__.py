import sys

from syncdiff_jax.cli import main

sys.exit(main())
