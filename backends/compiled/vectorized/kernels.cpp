#include "leaf_adi.h"
#include "sweeps.h"
#include "thin_product.h"

namespace hodlr::HODLR_ISA {

extern const Kernels kernels{factor, sweep, scatter, add_mass_product, solve_leaf, transpose_matrix, thin_product};

}
