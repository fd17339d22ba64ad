// The loops that need vector types, which Cython lacks. `kernels.cpp` is compiled once for each
// instruction set, and the best is chosen at run time: a wheel runs on any processor.
//
// Vectors are the rows of a wide matrix, and solves act from the right. Nothing here allocates.
#pragma once
#include <cstdint>
#include <initializer_list>

#include "bands.h"

namespace hodlr {

// The shifts that are solved for at once.
constexpr int GROUP = 8;
// The columns of the target that `scatter` adds each column to.
constexpr int COPIES = 2;
// A leaf is padded to a multiple of this many rows and columns.
constexpr int LEAF_PADDING = 16;

// A column-major matrix of doubles, or of complex numbers.
struct View {
    double* data;
    int rows, cols;
    int64_t ld;
};

// The factors of one group take this many doubles for each of size + 1 indices. A real tridiagonal
// band keeps only its inverse pivots, as memory is slower than two products.
constexpr int factor_height(const Bands& bands) {
    return GROUP * (bands.is_complex ? 4 * bands.width + 2 : bands.width == 1 ? 1 : 2 * bands.width + 1);
}

// The working memory of `Factoring`, in doubles.
constexpr int64_t factoring_work(const Bands& bands, int groups) {
    return int64_t(4) * GROUP * groups * (bands.width + 2) * (bands.width + 2);
}

struct Factoring {
    Bands bands;
    const double* shifts;
    int groups;
    double accurate_below;  // Smaller shifts take twofold precision.
    double *factors, *work;
};

// Part of the solves (residue · u + y) (A + shift · E)⁻¹, for each vector u and shift of a group.
// Forward, the stack gets the partial results from `input` and, if it has data, `addend`.
// Backward, it gets the solutions, and the GROUP of each vector are added to `sums`.
// The stack is contiguous, and has margins of `width` columns.
struct Sweep {
    Bands bands;
    const double *factors, *shifts, *residues;
    View stack, input, addend, sums;
    int start, stop;
    bool is_backward;
};

// A X D + E X B = C. `result` gets X if there are mass matrices, and else Xᴴ.
struct Leaf {
    Bands left_adjoint, right;
    const double* shifts;  // Decreasing, which keeps rounding errors small.
    int count;
    double accurate_below;
    View c, c_adjoint, result;
    double* work;
    void (*checkpoint)();
};

constexpr int64_t padded(int size) { return (size + LEAF_PADDING - 1) / LEAF_PADDING * LEAF_PADDING; }

// The working memory of `Leaf`, in doubles.
constexpr int64_t leaf_work(const Bands& left, const Bands& right) {
    int64_t total = (left.is_complex ? 8 : 4) * padded(left.size) * padded(right.size);
    for (const Bands* side : {&left, &right})
        total += (padded(side->size) + 2 * side->width) * ((4 * GROUP + 8) * (side->width + 1) + 64) +
                 factoring_work(*side, 1) + 256;
    return total;
}

// c ← alpha · op(a) · op(b) + beta · c for real matrices, with at most one of them transposed.
struct ThinProduct {
    View a, b, c;
    bool flips_a, flips_b;
    double alpha, beta;
};

struct Kernels {
    // Returns how many leading shifts gave only pivots of positive real part.
    int (*factor)(const Factoring&);
    void (*sweep)(const Sweep&);
    // Adds each real column of `m`, times its `weights`, to its `places` in `target`.
    void (*scatter)(const View& target, const View& m, const double* weights, const int* places);
    // target ← target + vectors · E
    void (*add_mass_product)(const View& target, const View& vectors, const Bands&);
    // Returns whether all pivots had a positive real part.
    bool (*solve_leaf)(const Leaf&);
    void (*transpose)(const View& target, const View& m);
    // Null where BLAS is as fast.
    void (*thin_product)(const ThinProduct&);
};

namespace baseline { extern const Kernels kernels; }
namespace avx2 { extern const Kernels kernels; }
namespace avx512 { extern const Kernels kernels; }

}  // namespace hodlr
