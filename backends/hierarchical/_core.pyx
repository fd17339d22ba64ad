# cython: infer_types=True
"""The compiled HODLR kernels. They are one module, so that they share threads and inline."""

# Without the GIL, each file building on those above it.
include "kernels/declarations.pxi"
include "kernels/lapack.pxi"
include "kernels/dense.pxi"
include "kernels/substitute.pxi"
include "kernels/lowrank.pxi"
include "kernels/truncate.pxi"
include "kernels/apply.pxi"
include "kernels/apply_left.pxi"
include "kernels/combine.pxi"
include "kernels/triangular.pxi"
include "kernels/householder.pxi"
include "kernels/build.pxi"
include "kernels/entrywise.pxi"
include "kernels/measure.pxi"
include "kernels/adi.pxi"
include "kernels/tearing.pxi"
include "kernels/divide.pxi"

# What Python sees.
include "bindings/calls.pxi"
include "bindings/node.pxi"
include "bindings/operations.pxi"
include "bindings/factors.pxi"
include "bindings/banded_equation.pxi"
