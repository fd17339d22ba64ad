"""One long LAPACK call in a child process, which Ctrl-C can end.

In this process the call would hold off signals until it returns, minutes later.
"""

import contextlib
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from hodlr._runtime.threads import current_blas_threads

_Result = TypeVar("_Result")

_PROGRAM = """
import pickle, sys
sys.path[:] = pickle.load(sys.stdin.buffer)
function, arguments, threads = pickle.load(sys.stdin.buffer)
from hodlr._runtime.threads import blas_threads
with blas_threads(threads):
    result = function(*arguments)
pickle.dump(result, sys.stdout.buffer, 5)
"""


def _can_help() -> bool:
    """Only the main thread sees signals, and only a plain interpreter can be started again."""
    return (
        threading.current_thread() is threading.main_thread()
        and not getattr(sys, "frozen", False)
        and Path(sys.executable or "").name.startswith("python")
    )


def _run_child(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    # In a session of its own, the child leaves a terminal's Ctrl-C to this process.
    child = subprocess.Popen(
        [sys.executable, "-P", "-c", _PROGRAM],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
    assert child.stdin and child.stdout
    try:
        pickle.dump(list(map(os.fspath, sys.path)), child.stdin)
        pickle.dump((function, arguments, current_blas_threads()), child.stdin, 5)
        child.stdin.close()
        return pickle.load(child.stdout)
    finally:
        child.kill()
        child.wait()
        child.stdout.close()
        with contextlib.suppress(BrokenPipeError):
            child.stdin.close()


def interruptibly(function: Callable[..., _Result], *arguments: Any) -> _Result:
    """Return ``function(*arguments)``. If the child fails, the call runs here and shows why."""
    if _can_help():
        try:
            result: _Result = _run_child(function, arguments)
        except (EOFError, pickle.UnpicklingError):
            pass
        except OSError as error:
            if error.errno is None:  # Not the system's: a signal handler's `TimeoutError`, say.
                raise
        else:
            return result
    return function(*arguments)
