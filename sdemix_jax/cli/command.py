"""The `sdemix` command. It loads pandas once the flags are checked, and JAX once the data are."""

import gc
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import nullcontext

from ..base.notes import SdemixWarning, for_shell
from . import flags
from .cache import compilation_cache
from .checks import check_flags
from .pipes import ignoring_broken_pipe


def program() -> int:
    """`main` in a process of its own, where global settings are ours to change."""
    gc.set_threshold(1_000_000, 50, 100)  # Imports make many objects, and little garbage.
    try:
        return _guarded(flags.parser().parse_args(), own_process=True)
    finally:
        gc.freeze()  # Nor need they be searched at exit.


def main(argv: Sequence[str] | None = None) -> int:
    """Exits with 0, with 2 for bad input, or with 130 if interrupted."""
    return _guarded(flags.parser().parse_args(argv), own_process=False)


def _guarded(args: Namespace, own_process: bool) -> int:
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SdemixWarning)
            return _run(args, caught, own_process)
    except (ValueError, OSError) as error:
        message = error.args[0] if len(error.args) == 1 else error
        print(f"sdemix: {for_shell(message)}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("sdemix: interrupted. Nothing was written.", file=sys.stderr)
        return 130


def _run(args: Namespace, caught: list[warnings.WarningMessage], own_process: bool) -> int:
    if args.command == "demo":
        defaults = flags.parser().parse_args(["fit", "demo", "--adjust", "sex"])
        args = Namespace(**vars(defaults) | vars(args))
    if args.command != "read":
        args.method = args.method or ("ttmcmc" if args.components is None else "mle")
        check_flags(args)
    from .reading import read, require_room_for_results, show

    if vars(args).get("out") is not None:
        require_room_for_results(args)
    paths, remarks = None if args.command == "demo" else read(args), []
    if paths is not None and args.command == "read":
        with ignoring_broken_pipe(sys.stdout):
            show(paths)
        return 0
    from .demo import TRUTH, demo_paths
    from .fitting import fit_and_tell

    if own_process and args.no_cache:
        os.environ["SDEMIX_NO_CACHE"] = "1"
    with compilation_cache(caught) if own_process else nullcontext():
        if paths is None:
            paths, remarks = demo_paths(args.seed), [TRUTH]
        return fit_and_tell(args, paths, remarks, caught)
