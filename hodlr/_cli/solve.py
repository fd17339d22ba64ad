"""Solve A X + X Aᴴ = C, or A X + X B = C, from files."""

import argparse
from dataclasses import asdict
from pathlib import Path

import hodlr
from hodlr._cli import common
from hodlr._files.write import check_output, write_matrix
from hodlr._matrix.registry import backend_names
from hodlr._pipeline.options import METHODS
from hodlr._runtime.aliases import DEFAULT_TOL
from hodlr._runtime.memory import format_bytes


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("a", metavar="A", help="the file of A")
    parser.add_argument("c", metavar="C", help="the file of C")
    parser.add_argument(
        "-o",
        "--output",
        metavar="X",
        type=Path,
        required=True,
        help="the file for X: .npz keeps its format; .npy, .mat, .mtx, .csv and .txt are dense",
    )
    common.add_equation_arguments(parser)
    parser.add_argument("--e", metavar="E", help="the file of E in A X Eᴴ + E X Aᴴ = C")
    parser.add_argument("--discrete", action="store_true", help="solve A X Aᴴ − X + C = 0")
    parser.add_argument("--backend", choices=["auto", *backend_names()], default="auto")
    parser.add_argument("--method", choices=["auto", *METHODS], default="auto")
    parser.add_argument(
        "--tol", type=common.tolerance, default=DEFAULT_TOL, help="relative; by default %(default)g"
    )


def run(options: argparse.Namespace) -> int:
    """Read, solve, write and report."""
    if (options.b is not None) + (options.e is not None) + options.discrete > 1:
        raise ValueError("--b, --e and --discrete each choose an equation; give at most one.")
    check_output(options.output)
    a, b, c = common.read_equation(options)
    e = None if options.e is None else common.read_square(options.e, "E", options)
    itemsize = max(matrix.dtype.itemsize for matrix in (a, b, c, e) if matrix is not None)
    check_output(options.output, c.shape, itemsize)

    names = ("backend", "method", "tol", "workers", "progress")
    keywords = {name: getattr(options, name) for name in names}
    keywords["full_output"] = True
    if b is not None:
        x, info = hodlr.solve_sylvester(a, b, c, **keywords)
    elif options.discrete:
        x, info = hodlr.solve_discrete_lyapunov(a, c, **keywords)
    else:
        x, info = hodlr.solve_lyapunov(a, c, e=e, **keywords)
    write_matrix(options.output, x)

    if options.json:
        result = {"output": str(options.output), "shape": x.shape, "dtype": str(x.dtype)}
        common.print_json(result | common.structure(x) | asdict(info))
        return 0
    report = {
        "wrote": options.output,
        "solution": repr(x)[1:-1],
        "backend": info.backend,
        "method": info.method,
        "iterations": info.iterations,
        "seconds": f"{info.seconds:.3g}",
        "memory": format_bytes(info.nbytes),
        "residual": f"{info.residual:.1e}",
        "error estimate": "none" if info.error_estimate is None else f"{info.error_estimate:.1e}",
    }
    for label, value in report.items():
        print(f"{label:<16}{value}")
    return 0
