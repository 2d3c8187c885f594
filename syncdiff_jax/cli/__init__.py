"""The `syncdiff` command."""

from syncdiff_jax.cli.run import main

__all__ = ["main"]
