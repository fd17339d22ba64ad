# What the compiled modules of the backends build on, each file on those above it.

include "storage/declarations.pxi"
include "storage/lapack.pxi"
include "storage/dense.pxi"
include "storage/calls.pxi"
include "bands/groups.pxi"
include "bands/unrolled_adi.pxi"
include "bands/levels.pxi"
include "bands/operator.pxi"
