"""The `sdemix` command: flags in, text out."""

from .command import main, program

__all__ = ["main", "program"]
