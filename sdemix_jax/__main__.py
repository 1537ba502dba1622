"""`python -m sdemix_jax` is the `sdemix` command."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
