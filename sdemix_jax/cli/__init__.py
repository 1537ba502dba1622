"""The `sdemix` command: flags in, text out."""

from .command import main

__all__ = ["main"]
