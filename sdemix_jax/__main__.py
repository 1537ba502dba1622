"""`python -m sdemix_jax` is the `sdemix` command."""

from .cli import program

if __name__ == "__main__":
    raise SystemExit(program())
