"""The number of worker threads of the current call, and the size of the BLAS pools."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the pools are listed)
from threadpoolctl import ThreadpoolController

_workers: ContextVar[int | None] = ContextVar("hodlr_workers", default=None)


def current_workers() -> int:
    """Return the threads that the current call may use."""
    workers = _workers.get()
    if workers is not None:
        return workers
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def use_workers(workers: int | None) -> Iterator[None]:
    """Set `current_workers` for this thread; None keeps the present value."""
    token = _workers.set(_workers.get() if workers is None else workers)
    try:
        yield
    finally:
        _workers.reset(token)


@cache
def _pools() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


class _BlasLimits:
    """The limits in force. Pools are process-wide, so the smallest one holds."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.limits: list[tuple[int, int]] = []  # (owning thread, limit)
        self.user_setting: list[int] = []

    def add(self, entry: tuple[int, int]) -> None:
        with self.lock:
            if not self.user_setting:
                self.user_setting = [pool.get_num_threads() or 1 for pool in _pools()]
            is_in_force = any(limit <= entry[1] for _, limit in self.limits)
            self.limits.append(entry)
            if not is_in_force:
                self.enforce()

    def remove(self, entry: tuple[int, int]) -> None:
        with self.lock:
            if entry in self.limits:
                self.limits.remove(entry)
            if all(limit > entry[1] for _, limit in self.limits):
                self.enforce()

    def enforce(self) -> None:
        for pool, setting in zip(_pools(), self.user_setting, strict=False):
            wanted = min([setting, *(limit for _, limit in self.limits)])
            if pool.get_num_threads() != wanted:
                pool.set_num_threads(wanted)
        if not self.limits:
            self.user_setting = []

    def after_fork(self) -> None:
        # Only the forking thread lives on, so nobody else will lift their limit.
        self.lock = threading.RLock()
        self.limits = [entry for entry in self.limits if entry[0] == threading.get_ident()]
        if self.user_setting:
            self.enforce()


_blas = _BlasLimits()
os.register_at_fork(after_in_child=_blas.after_fork)


@contextmanager
def blas_threads(limit: int) -> Iterator[None]:
    """Hold BLAS to at most `limit` threads, and give the user's setting back afterwards."""
    entry = (threading.get_ident(), limit)
    try:
        _blas.add(entry)
        yield
    finally:
        _blas.remove(entry)


@contextmanager
def meanwhile(workers: int) -> Iterator[Callable[[Callable[[], Any]], Callable[[], Any]]]:
    """Give a function that starts a task on one more thread, and returns a wait for its result.

    The task may use `workers` threads. If the caller has only one, the task runs at once.
    Nobody waits for a task whose result is not asked for.
    """
    pool = ThreadPoolExecutor(1, "hodlr")

    def run(task: Callable[[], Any]) -> Any:
        with use_workers(workers), blas_threads(1):
            return task()

    def start(task: Callable[[], Any]) -> Callable[[], Any]:
        if current_workers() > 1:
            try:
                return pool.submit(run, task).result
            except RuntimeError:  # No thread can be had. Later tasks are refused alike.
                pool.shutdown(wait=False, cancel_futures=True)
        result = task()
        return lambda: result

    try:
        yield start
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
