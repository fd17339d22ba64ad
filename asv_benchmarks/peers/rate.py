"""The share of dgemm's rate that the default solver reaches."""

import ctypes
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import harness
import numpy as np
from scipy.linalg import blas, cython_blas

_DGEMM = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 13)


def _python_api(name, result, *arguments):
    return ctypes.PYFUNCTYPE(result, *arguments)((name, ctypes.pythonapi))


def _solver(n):
    import hodlr  # Late, as it looks dgemm up when it loads.

    p = hodlr.gallery.laplace(n)
    return lambda: hodlr.solve_lyapunov(p.a, p.c)


def _product_flops(n):
    """Solve with a dgemm that counts. The process must not have imported hodlr."""
    pointer, text = ctypes.c_void_p, ctypes.c_char_p
    capsule = cython_blas.__pyx_capi__["dgemm"]
    name = _python_api("PyCapsule_GetName", text, ctypes.py_object)(capsule)
    dgemm = _DGEMM(
        _python_api("PyCapsule_GetPointer", pointer, ctypes.py_object, text)(capsule, name)
    )
    flops = []

    @_DGEMM
    def counting(*arguments):
        rows, columns, inner = (ctypes.c_int.from_address(at).value for at in arguments[2:5])
        flops.append(2 * rows * columns * inner)
        dgemm(*arguments)

    _python_api("PyCapsule_SetPointer", ctypes.c_int, ctypes.py_object, pointer)(capsule, counting)
    solve = _solver(n)
    flops.clear()
    solve()
    return sum(flops)


def share(n=32768, size=2000):
    """The flops of the matrix products of laplace(32768), over the whole time of the solve."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        flops = pool.submit(_product_flops, n).result()
    square = np.ones((size, size), order="F")
    solve, product = harness.best_times([_solver(n), lambda: blas.dgemm(1, square, square)], 5)
    ours, peak = flops / solve, 2 * size**3 / product
    harness.report("the solve", solve, Gflop_per_second=ours / 1e9)
    harness.report(f"dgemm, n = {size}", product, Gflop_per_second=peak / 1e9)
    harness.ratio("share", ours / peak)


if __name__ == "__main__":
    harness.main(share)
