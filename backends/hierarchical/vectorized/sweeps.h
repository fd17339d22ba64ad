// Band solves with eight shifts at once, one in each vector lane.
//
// LAPACK takes one shift and one right-hand side at a time, and waits on every row.
#pragma once
#include "lanes.h"

namespace hodlr::HODLR_ISA {

// Calls `function` with a narrow band's half-width as a constant, so that loops unroll; else 0.
template <int W = 1, class Function>
auto with_fixed_width(int w, Function function) {
    if constexpr (W > WIDEST_UNROLLED) return function(std::integral_constant<int, 0>{});
    else if (w == W) return function(std::integral_constant<int, W>{});
    else return with_fixed_width<W + 1>(w, function);
}

// The LU factors of a band plus GROUP shifts. For each index: w multipliers, the inverse pivot,
// and w entries over the pivot. FIXED_W is w if that is known when compiling, and else 0.
template <class T, int FIXED_W>
class Factors {
    using P = Pack<T, GROUP>;
    const Mat& band;
    const int any_w;
    P* const storage;
    P shift, last_pivot_inverse{}, last_entry{};
    Lanes<GROUP> positive = Pack<double, GROUP>::all(1).re;

public:
    HODLR_INLINE int w() const { return FIXED_W ? FIXED_W : any_w; }
    HODLR_INLINE P* at(int64_t i) const { return storage + (i + w() + 1) * (2 * w() + 1); }

    // Zeros before the first index stand in for the entries outside the matrix.
    HODLR_INLINE Factors(const Mat& band, const double* shifts, const Mat& work)
        : band(band), any_w(band.rows / 2), storage(reinterpret_cast<P*>(work.data)), shift{} {
        HODLR_ASSERT(work.rows == GROUP * band.rows && work.cols > band.cols + any_w);
        shift.re = load<GROUP>(shifts);
        std::fill(storage, at(0), P{});
    }

    HODLR_INLINE void eliminate(int i) {
        const T* entries = reinterpret_cast<const T*>(band.data) + int64_t(i) * band.ld;
        P *row = at(i), pivot;
        if constexpr (FIXED_W == 1) {
            const P before = P::all(entries[0]);
            pivot = (P::all(entries[1]) + shift) - (before * last_entry) * last_pivot_inverse;
            row[0] = before * last_pivot_inverse;
            row[1] = last_pivot_inverse = pivot.inverse();
            row[2] = (last_entry = P::all(entries[2])) * last_pivot_inverse;
        } else {
            const int w = this->w();
            const P* above = at(i - w) + w;  // Row k of those above is 2w + 1 further each.
            P fixed[2 * FIXED_W + 1];
            P* const own = FIXED_W ? fixed : row;
            HODLR_UNROLL for (int t = 0; t <= 2 * w; ++t) {
                P entry = t == w ? P::all(entries[t]) + shift : P::all(entries[t]);
                for (int k = std::max(0, t - w); k < std::min(t, w); ++k)
                    entry = entry - own[k] * above[2 * w * k + t];
                own[t] = entry;
            }
            const P inverse = (pivot = own[w]).inverse();
            for (int k = 0; k < w; ++k) {
                row[k] = own[k] * above[(2 * w + 1) * k];
                row[w + 1 + k] = own[w + 1 + k] * inverse;
            }
            row[w] = inverse;
        }
        positive = pivot.re > 0 ? positive : Lanes<GROUP>{};
    }

    // How many leading shifts have given only pivots of positive real part.
    HODLR_INLINE int definite() const {
        int count = 0;
        while (count < GROUP && positive[count] > 0) ++count;
        return count;
    }
};

// One index of the forward or backward sweep, for COUNT vectors. `z` points into the stack.
template <class T, int COUNT, bool BACKWARD, class P = Pack<T, GROUP>>
HODLR_INLINE void substitute(const P* factors, int w, T* z, int64_t step, T* vectors,
                             const P& residues, bool adds_stack) {
    P x[COUNT];
    HODLR_UNROLL for (int c = 0; c < COUNT; ++c) {
        if (BACKWARD) x[c] = factors[w] * P::read(z + c * GROUP);
        else if (adds_stack) x[c] = residues * P::all(vectors[c]) + P::read(z + c * GROUP);
        else x[c] = residues * P::all(vectors[c]);
    }
    for (int k = w; k > 0; --k) {
        const P factor = factors[BACKWARD ? w + k : w - k];
        const T* other = BACKWARD ? z + k * step : z - k * step;
        HODLR_UNROLL for (int c = 0; c < COUNT; ++c) x[c] = x[c] - factor * P::read(other + c * GROUP);
    }
    HODLR_UNROLL for (int c = 0; c < COUNT; ++c) x[c].write(z + c * GROUP);
    if constexpr (BACKWARD)
        HODLR_UNROLL for (int c = 0; c < COUNT; ++c) vectors[c] += x[c].sum();
}

template <class T, bool BACKWARD, class P = Pack<T, GROUP>>
HODLR_INLINE void substitute_all(const P* factors, int w, T* z, int count, T* vectors,
                                 const P& residues, bool adds_stack) {
    const int64_t step = int64_t(count) * GROUP;
    int c = 0;
    for (; c + 4 <= count; c += 4)
        substitute<T, 4, BACKWARD>(factors, w, z + c * GROUP, step, vectors + c, residues, adds_stack);
    if (count & 2)
        substitute<T, 2, BACKWARD>(factors, w, z + c * GROUP, step, vectors + c, residues, adds_stack);
    if (c = count - 1; count & 1)
        substitute<T, 1, BACKWARD>(factors, w, z + c * GROUP, step, vectors + c, residues, adds_stack);
}

template <class T, int FIXED_W>
int solve_group_as(const GroupSolve& s) {
    Factors<T, FIXED_W> factors(s.band, s.shifts, s.work);
    const int size = s.band.cols, count = s.vectors.rows, w = factors.w();
    const int64_t step = int64_t(count) * GROUP, vector_step = s.vectors.ld;
    const bool adds = s.adds_stack;
    T *z = reinterpret_cast<T*>(s.stack.data), *vectors = reinterpret_cast<T*>(s.vectors.data);
    Pack<T, GROUP> residues{};
    if (count == 0) {
        for (int i = 0; i < size; ++i) factors.eliminate(i);
        return factors.definite();
    }
    residues.re = load<GROUP>(s.residues);
    std::fill_n(z - w * step, w * step, T(0));
    std::fill_n(z + size * step, w * step, T(0));
    for (int i = 0; i < size; ++i) {
        factors.eliminate(i);
        substitute_all<T, false>(factors.at(i), w, z + i * step, count, vectors + i * vector_step,
                                 residues, adds);
    }
    for (int i = size - 1; i >= 0; --i)
        substitute_all<T, true>(factors.at(i), w, z + i * step, count, vectors + i * vector_step,
                                residues, false);
    return factors.definite();
}

inline int solve_any_group(const GroupSolve& s) {
    if (s.band.is_complex) return solve_group_as<Complex, 0>(s);
    return with_fixed_width(s.band.rows / 2, [&](auto w) { return solve_group_as<double, w>(s); });
}

}  // namespace hodlr::HODLR_ISA
