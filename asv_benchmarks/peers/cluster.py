"""Divide and conquer on worker processes, and what its tasks predict for a larger cluster."""

import math
import multiprocessing
import pickle
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from functools import partial

import harness
from references import laplace_error

import hodlr


def processes(n=131072):
    """Two one-thread worker processes against two threads."""
    p = hodlr.gallery.laplace(n)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        methods = hodlr.DivideAndConquer(), hodlr.DivideAndConquer(executor=pool)
        solves = [partial(hodlr.solve_lyapunov, p.a, p.c, method=m, workers=2) for m in methods]
        times = harness.best_times(solves, 5)
        for label, seconds, solve in zip(("threads", "processes"), times, solves, strict=True):
            harness.report(label, seconds, error=laplace_error(solve()))
    harness.ratio("processes against threads", times[1] / times[0])


class _Recorder(Executor):
    """Runs each task at once, through pickles, and notes its kind, a worker's time and bytes."""

    def __init__(self):
        self.tasks = []

    def submit(self, function, task, *label):
        sent = pickle.dumps(task, 5)
        start = time.perf_counter()
        received = pickle.dumps(function(pickle.loads(sent), *label), 5)
        seconds = time.perf_counter() - start
        kind = getattr(task, "func", task).__name__.strip("_")
        self.tasks.append((kind, seconds, len(sent), len(received)))
        future = Future()
        future.set_result(pickle.loads(received))
        return future


def _predict(workers, measured, target, bytes_per_second=1.25e9):
    """Print the parts of a solve at n = `measured`, and the speed-up they imply at `target`."""
    p, recorder = hodlr.gallery.laplace(measured), _Recorder()
    method = hodlr.DivideAndConquer(executor=recorder)
    serial = harness.best_time(lambda: hodlr.solve_lyapunov(p.a, p.c, workers=1), 1)[0]
    whole = harness.best_time(
        lambda: hodlr.solve_lyapunov(p.a, p.c, method=method, workers=workers), 1
    )[0]
    kinds, seconds, sent, received = zip(*recorder.tasks, strict=True)
    own = {
        kind: [s for k, s in zip(kinds, seconds, strict=True) if k == kind] for kind in set(kinds)
    }
    # The longest chain: the first split, then its off-diagonal block or the splits below it.
    splits = own["decouple"]
    below = sum(splits[2**level - 1] for level in range(1, len(splits).bit_length()))
    chain = splits[0] + max(own["solve_block"][0], below + max(own["solve"]))
    client, traffic = whole - sum(seconds), sum(sent) + sum(received)
    harness.report(f"one thread, n = {measured}", serial)
    harness.report(f"{len(seconds)} tasks for {workers} workers", sum(seconds), GB=traffic / 1e9)
    harness.report("their longest chain", chain)
    harness.report("the client, its pickles and the check", client, share=client / whole)
    harness.ratio("all tasks against the chain and the client", sum(seconds) / (chain + client))
    # For each row, all work grows with the shifts and the levels, the chain with the shifts alone.
    shifts = math.log(target) / math.log(measured)
    levels = math.log(target / 128) / math.log(measured / 128)
    work = (sum(seconds) + serial * (levels - 1)) * shifts
    # While the first split runs, nothing else can.
    first = splits[0] * shifts
    parallel = max(first + (work - first) / workers, chain * shifts)
    total = parallel + client + traffic / bytes_per_second
    harness.ratio(f"predicted for n = {target}", serial * shifts * levels / total)


def prediction(measured=2**19, target=2**24):
    """Task times, bytes and the client's share; from them the speed-up over one thread."""
    _predict(32, measured, target)


if __name__ == "__main__":
    harness.main(processes, prediction)
