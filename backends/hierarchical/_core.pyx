# cython: infer_types=True
"""The compiled HODLR kernels. They are one module, so that they share threads and inline."""

# Each file builds on those above it.
include "../compiled/shared.pxi"

# Without the GIL.
include "kernels/arithmetic/tree.pxi"
include "kernels/arithmetic/substitute.pxi"
include "kernels/arithmetic/lowrank.pxi"
include "kernels/arithmetic/truncate.pxi"
include "kernels/arithmetic/apply.pxi"
include "kernels/arithmetic/apply_left.pxi"
include "kernels/arithmetic/combine.pxi"
include "kernels/arithmetic/triangular.pxi"
include "kernels/arithmetic/block_solve.pxi"
include "kernels/arithmetic/householder.pxi"
include "kernels/arithmetic/build.pxi"
include "kernels/arithmetic/entrywise.pxi"
include "kernels/arithmetic/measure.pxi"
include "kernels/divide/decay.pxi"
include "kernels/divide/probes.pxi"
include "kernels/divide/sketched_adi.pxi"
include "kernels/divide/solution_rows.pxi"
include "kernels/divide/leaves.pxi"
include "kernels/divide/coupling.pxi"
include "kernels/divide/divide.pxi"

# What Python sees.
include "bindings/calls.pxi"
include "bindings/node.pxi"
include "bindings/operations.pxi"
include "bindings/factors.pxi"
include "bindings/banded_equation.pxi"
