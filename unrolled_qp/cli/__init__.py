"""The `unrolled-qp` command. Only the module that does a command's work imports JAX."""

from unrolled_qp.cli.commands import main

__all__ = ["main"]
