#include "leaf_adi.h"
#include "sweeps.h"

namespace hodlr::HODLR_ISA {

extern const Kernels kernels{solve_any_group, solve_any_leaf, transpose_matrix};

}
