// The loops that need vector types, which Cython lacks. `kernels.cpp` is compiled once for each
// instruction set, and the best is chosen at run time: a wheel runs on any processor.
//
// A band of half-width w has 2w + 1 rows, with entry (i, j) at (w + i − j, j). Vectors are the
// rows of a wide matrix, and solves act from the right. They do not pivot, as the Hermitian part
// is definite.
#pragma once
#include <string_view>

#include "../kernels/storage.h"

namespace hodlr {

// The shifts that are solved for at once.
constexpr int GROUP = 8;

struct GroupSolve {
    Mat band, vectors, stack, work;
    const double *shifts, *residues;
    bool adds_stack;
};

struct Leaf {
    Mat a_adjoint, b, shifts, c, c_adjoint, x_adjoint;
};

struct Kernels {
    int (*solve_group)(const GroupSolve&);
    void (*solve_leaf)(const Leaf&);
    void (*transpose)(const Mat&, const Mat&);
};

namespace baseline { extern const Kernels kernels; }
namespace avx2 { extern const Kernels kernels; }
namespace avx512 { extern const Kernels kernels; }

inline const Kernels& best_kernels() {
    static const Kernels& best = []() -> const Kernels& {
#if defined(__x86_64__)
        // The tests name a lesser set, to run all of them on one machine.
        const char* named = std::getenv("HODLR_INSTRUCTION_SET");
        const std::string_view limit = named ? named : "avx512";
        if (limit == "avx512" && __builtin_cpu_supports("avx512f")) return avx512::kernels;
        if (limit != "baseline" && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
            return avx2::kernels;
#endif
        return baseline::kernels;
    }();
    return best;
}

// Returns room for the solves of `count` vectors, with the margins that `solve_group` writes to.
inline Mat new_stack(const Mat& band, int count) {
    const int w = band.rows / 2;
    return uninitialized(int64_t(GROUP) * count, int64_t(band.cols) + 2 * w, band.is_complex)
        .col_range(w, w + band.cols);
}

// Returns room for the factors of a group of shifts.
inline Mat new_work(const Mat& band) {
    return uninitialized(GROUP * band.rows, int64_t(band.cols) + band.rows / 2 + 1, band.is_complex);
}

// For vector u and shift p with residue c, a row of the stack becomes (c u + y) (M + p)⁻¹, where
// y is that row if `adds_stack` and else zero. Then the GROUP rows of each vector are added to it.
inline void solve_group(const Mat& band, const double* shifts, const double* residues,
                        const Mat& vectors, const Mat& stack, const Mat& work, bool adds_stack) {
    HODLR_ASSERT(vectors.cols == band.cols && stack.cols == band.cols);
    HODLR_ASSERT(stack.rows == GROUP * vectors.rows && stack.ld == stack.rows);
    HODLR_ASSERT(vectors.is_complex == band.is_complex && stack.is_complex == band.is_complex);
    checkpoint();
    const GroupSolve task{band, vectors, stack, work, shifts, residues, adds_stack};
    if (best_kernels().solve_group(task) < GROUP) fail(SINGULAR, "", 0);
}

// Returns how many leading shifts of a group leave a Hermitian band positive definite.
inline int count_definite(const Mat& band, const double* shifts) {
    return best_kernels().solve_group({band, {}, {}, new_work(band), shifts, nullptr, false});
}

// Solves A X + X B = C for Xᴴ. The shifts decrease, which keeps rounding errors small.
inline void solve_leaf(const Leaf& leaf) { best_kernels().solve_leaf(leaf); }

inline void transpose_real(const Mat& target, const Mat& m) { best_kernels().transpose(target, m); }

}  // namespace hodlr
