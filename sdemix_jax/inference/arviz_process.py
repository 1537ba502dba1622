"""ArviZ's diagnostics in a second process, which loads ArviZ while the first loads JAX.

The two imports take about equally long, and threads cannot share such work. Without this, the demo
and other short commands take a fifth to a third longer.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from . import arviz_bridge

_TAG = b"answer "


def _end(process: Any) -> None:
    process.kill()
    process.wait()
    for pipe in (process.stdin, process.stdout):
        with suppress(OSError):
            pipe.close()


def _ask(process: Any, *question: Any) -> float | None:
    """None if the process has failed."""
    try:
        pickle.dump(question, process.stdin)
        process.stdin.flush()
        # Anything else that the process prints, as a start-up script may, is a ValueError here.
        return float(process.stdout.readline().partition(_TAG)[2])
    except BaseException as error:
        _end(process)  # An answer that is still on its way would be taken for the next.
        if isinstance(error, Exception):
            return None
        raise


@contextmanager
def diagnosed_apart() -> Iterator[None]:
    """Where the second process cannot start or does not answer, the first does the work."""
    # It sees the modules that we see, and none that merely lie in the user's folder.
    variables = {"PYTHONPATH": os.pathsep.join(sys.path)}
    try:
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | variables,
        )
    except OSError:
        yield
        return
    try:
        with arviz_bridge.delegated(partial(_ask, process)):
            yield
    finally:
        _end(process)


def _serve() -> None:
    """Until the first process ends, however it does."""
    import gc
    import signal

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # An interrupted fit is still judged.
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    gc.disable()
    arviz_bridge.prepare()
    gc.freeze()
    gc.enable()
    with suppress(EOFError):
        while True:
            found = arviz_bridge.diagnose(*pickle.load(sys.stdin.buffer))
            answers.write(_TAG + f"{found!r}\n".encode())
            answers.flush()


if __name__ == "__main__":
    _serve()
