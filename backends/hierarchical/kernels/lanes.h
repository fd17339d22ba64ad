// Vector registers, through the vector types of GCC and Clang.
#pragma once
#include <cstring>

#include "storage.h"

// One copy for each instruction set, chosen at load time: a wheel runs on any processor.
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__SANITIZE_ADDRESS__)
#define HODLR_VECTORIZED __attribute__((target_clones("avx512f", "fma", "default")))
#else
#define HODLR_VECTORIZED
#endif
#define HODLR_INLINE inline __attribute__((always_inline))
#if defined(__clang__)
#define HODLR_SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define HODLR_SHUFFLE(a, b, ...) __builtin_shuffle(a, b, Mask4{__VA_ARGS__})
#endif

namespace hodlr {

using Mask4 = int64_t __attribute__((vector_size(32)));

template <int WIDTH>
struct LanesOf {
    typedef double type __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
};
template <int WIDTH>
using Lanes = typename LanesOf<WIDTH>::type;

template <int WIDTH>
HODLR_INLINE Lanes<WIDTH> load(const double* from) {
    Lanes<WIDTH> lanes;
    std::memcpy(&lanes, from, sizeof lanes);
    return lanes;
}

template <class Vector>
HODLR_INLINE void store(double* to, const Vector& lanes) {
    std::memcpy(to, &lanes, sizeof lanes);
}

// target ← mᵀ + addend for real matrices, by blocks of 4 × 4; `addend` may be empty.
HODLR_VECTORIZED static void transpose_real(const Mat& target, const Mat& m, const Mat& addend) {
    const int rows = m.rows, cols = m.cols, full_rows = rows & ~3, full_cols = cols & ~3;
    const int64_t in = m.ld, out = target.ld, extra = addend.ld;
    const double *from = m.data, *plus = addend.empty() ? nullptr : addend.data;
    double* to = target.data;
    constexpr int TILE = 32;
    for (int top = 0; top < full_rows; top += TILE)
        for (int left = 0; left < full_cols; left += TILE)
            for (int i = top; i < std::min(top + TILE, full_rows); i += 4)
                for (int j = left; j < std::min(left + TILE, full_cols); j += 4) {
                    Lanes<4> x[4], y[4];
                    for (int k = 0; k < 4; ++k) x[k] = load<4>(from + i + (j + k) * in);
                    for (int k = 0; k < 4; k += 2) {
                        y[k] = HODLR_SHUFFLE(x[k], x[k + 1], 0, 4, 2, 6);
                        y[k + 1] = HODLR_SHUFFLE(x[k], x[k + 1], 1, 5, 3, 7);
                    }
                    for (int k = 0; k < 2; ++k) {
                        x[k] = HODLR_SHUFFLE(y[k], y[k + 2], 0, 1, 4, 5);
                        x[k + 2] = HODLR_SHUFFLE(y[k], y[k + 2], 2, 3, 6, 7);
                    }
                    for (int k = 0; k < 4 && plus; ++k) x[k] += load<4>(plus + j + (i + k) * extra);
                    for (int k = 0; k < 4; ++k) store(to + j + (i + k) * out, x[k]);
                }
    const auto copy = [=](int i, int j) {
        to[j + i * out] = from[i + j * in] + (plus ? plus[j + i * extra] : 0);
    };
    for (int i = full_rows; i < rows; ++i)
        for (int j = 0; j < cols; ++j) copy(i, j);
    for (int j = full_cols; j < cols; ++j)
        for (int i = 0; i < full_rows; ++i) copy(i, j);
}

}  // namespace hodlr
