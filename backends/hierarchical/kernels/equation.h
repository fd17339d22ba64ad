// The records that divide and conquer passes around.
#pragma once
#include "../vectorized/kernels.h"

namespace hodlr {

// A coefficient in band storage, with its adjoint and its Hermitian part.
struct Coefficient {
    Mat band, adjoint, real_part;
};

// GROUP shifts in partial fractions: Π (z − p)/(z + p) = 1 + Σ residue/(z + p).
struct ShiftGroup {
    double shifts[GROUP], residues[GROUP];
    // Column j holds the coefficients of √(2pⱼ) rⱼ(z); `scaled` has each row over its residue.
    Mat powers, scaled;
};

// What serves all blocks whose spectra have real parts of at least `bound`.
struct Level {
    double bound, radius;
    Mat leaf_shifts;
    std::vector<ShiftGroup> groups;
};

// A X + X B
struct Operator {
    Coefficient a, b;
    std::vector<Level> levels;
    double tol, negligible;
    bool tears;  // Whether each split changes the bands; see tearing.pxi.
};

// The rows or columns of a diagonal block, and the highest level that is proved for them.
struct Range {
    Span indices;
    int level;
};

// One side's part in the sketch of an off-diagonal block. Vectors are rows.
struct Side {
    Mat band, residual, stack, work, probes, images;
};

}  // namespace hodlr
