// Elimination without pivoting in the band (A + pE)ᵀ = L · diag(pivots) · U.
//
// In double precision the sum A + pE loses most of a small p, and solves lose eps·κ. Factors that
// are computed in twofold precision and then rounded lose about eps·√κ.
#pragma once
#include "bands.h"
#include "numbers.h"

namespace hodlr::HODLR_ISA {

// A loop that is unrolled only if its count is known when compiling.
template <int IS_KNOWN, class Body>
HODLR_INLINE void repeat(int count, Body body) {
    if constexpr (IS_KNOWN != 0) HODLR_UNROLL for (int k = 0; k < count; ++k) body(k);
    else for (int k = 0; k < count; ++k) body(k);
}

// Reads entry `at` of A + shift·E. `is_one` tells whether that entry of the identity is 1.
template <class V>
HODLR_INLINE void read_entry(V& entry, const Bands& bands, int64_t at, bool is_one, V shift) {
    entry = all<V>(bands.a[at]);
    if (bands.e) entry = fused(shift, all<V>(bands.e[at]), entry);
    else if (is_one) entry += shift;
}

template <class V>
HODLR_INLINE void read_entry(Twofold<V>& entry, const Bands& bands, int64_t at, bool is_one, V shift) {
    entry = {all<V>(bands.a[at]), all<V>(bands.a_tail ? bands.a_tail[at] : 0)};
    const Twofold<V> p{shift, V{}};
    if (bands.e)
        entry = entry + p * Twofold<V>{all<V>(bands.e[at]), all<V>(bands.e_tail ? bands.e_tail[at] : 0)};
    else if (is_one) entry = entry + p;
}

template <class R, class V>
HODLR_INLINE void read_entry(Complex<R>& entry, const Bands& bands, int64_t at, bool is_one, V shift) {
    read_entry(entry.re, bands, 2 * at, is_one, shift);
    read_entry(entry.im, bands, 2 * at + 1, false, shift);
}

// Leaves in `own` row i of L, the pivot and row i of U, and returns the inverse pivot.
// `recent` is a ring of w · (w + 1) numbers for the last rows of U. It starts as zeros, which
// cut the band off from the entries before its first row.
template <int FIXED_WIDTH, class N, class V>
HODLR_INLINE N eliminate_row(const Bands& bands, unsigned i, V shift, N* own, N* recent) {
    const int w = FIXED_WIDTH ? FIXED_WIDTH : bands.width;
    const int64_t column = int64_t(i) * (2 * w + 1);
    repeat<FIXED_WIDTH>(2 * w + 1, [&](int t) HODLR_ALWAYS { read_entry(own[t], bands, column + t, t == w, shift); });
    N* row = recent + i % w * (w + 1);
    repeat<FIXED_WIDTH>(w, [&](int k) HODLR_ALWAYS {
        const N entry = own[k];
        repeat<FIXED_WIDTH>(w, [&](int j) HODLR_ALWAYS { own[k + j + 1] = minus_product(own[k + j + 1], entry, row[j + 1]); });
        own[k] = entry * row[0];
        row = row + w + 1 == recent + w * (w + 1) ? recent : row + w + 1;
    });
    const N reciprocal = row[0] = inverse(own[w]);
    repeat<FIXED_WIDTH>(w, [&](int j) HODLR_ALWAYS { own[w + j + 1] = row[j + 1] = own[w + j + 1] * reciprocal; });
    return reciprocal;
}

// Writes L, the pivots and U for one shift, in place of the band's entries.
template <class N, int FIXED_WIDTH = 0, class Rounded>
void eliminate_all(const Bands& bands, double shift, Rounded* factors, double* zeros) {
    const int w = FIXED_WIDTH ? FIXED_WIDTH : bands.width;
    N local[5] = {};  // Enough for a tridiagonal matrix, which then stays in registers.
    N* const own = FIXED_WIDTH ? local : reinterpret_cast<N*>(zeros);
    for (int i = 0; i < bands.size; ++i) {
        eliminate_row<FIXED_WIDTH>(bands, i, shift, own, own + 2 * w + 1);
        repeat<FIXED_WIDTH>(2 * w + 1, [&](int t) HODLR_ALWAYS { *factors++ = rounded(own[t]); });
    }
}

// `zeros` has room for (w + 2)² twofold numbers.
inline void accurate_factors(const Bands& bands, double shift, double* factors, double* zeros) {
    using Real = Twofold<double>;
    if (bands.is_complex)
        eliminate_all<Complex<Real>>(bands, shift, reinterpret_cast<Complex<double>*>(factors), zeros);
    else if (bands.width == 1) eliminate_all<Real, 1>(bands, shift, factors, zeros);
    else eliminate_all<Real>(bands, shift, factors, zeros);
}

}  // namespace hodlr::HODLR_ISA
