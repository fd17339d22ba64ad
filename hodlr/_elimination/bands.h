// The bands of a pencil A + pE, as compiled code reads them.
#pragma once

namespace hodlr {

// Each array has 2·width + 1 entries for each column j, the first for row j − width. Without `e`
// the mass matrix is the identity. A tail, if there is one, is what rounding took from its band.
struct Bands {
    const double *a, *e, *a_tail, *e_tail;
    int width, size;
    bool is_complex;
};

}  // namespace hodlr
