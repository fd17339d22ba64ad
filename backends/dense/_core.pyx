# cython: infer_types=True
"""The compiled kernels of divide and conquer on a dense matrix."""

include "../compiled/shared.pxi"
include "kernels/strips.pxi"
include "kernels/passes.pxi"
include "kernels/binding.pxi"
