// Shifted band solves with many right-hand sides side by side, one in each vector lane.
//
// LAPACK takes one right-hand side at a time and waits on every row. These loops need vector
// types, which Cython lacks. They do not pivot, as the Hermitian part is positive definite.
#pragma once
#include "lanes.h"

namespace hodlr {

using Complex = std::complex<double>;
constexpr int SHIFT_GROUP = 8;

template <class Vector>
HODLR_INLINE Vector scale(double factor, const Vector& x) {
    return factor * x;
}

// Complex numbers take two neighbouring lanes.
template <class Vector>
HODLR_INLINE Vector scale(Complex factor, const Vector& x) {
    Vector turned = x;
    for (size_t k = 0; k + 1 < sizeof x / 8; k += 2) turned[k] = -x[k + 1], turned[k + 1] = x[k];
    return factor.real() * x + factor.imag() * turned;
}

// A band of half-width w has 2w + 1 rows, and entry (i, j) at (w + i − j, j).
// Its factors have, in column i: w multipliers, the inverse pivot, and w entries over the pivot.
template <class T>
HODLR_INLINE void factor_group(const Mat& band, const double* shifts, const Mat& factors,
                               bool* positive) {
    constexpr int G = SHIFT_GROUP;
    const int height = band.rows, w = height / 2, size = band.cols;
    struct Group { T lane[G]; };
    // The last w + 1 rows of the upper factor, over their pivots, and the row at hand.
    std::vector<Group> kept((w + 1) * (w + 1)), row(height);
    T pivot_inverse[G];
    double least[G];
    std::fill_n(least, G, 1.0);
    for (int i = 0, slot = 0; i < size; ++i, slot = slot == w ? 0 : slot + 1) {
        const T* entries = reinterpret_cast<const T*>(band.at(0, i));
        for (int k = 0; k < height; ++k) {
            const T entry = unsigned(i - w + k) < unsigned(size) ? entries[k] : T(0);
            for (int g = 0; g < G; ++g) row[k].lane[g] = entry;
        }
        for (int g = 0; g < G; ++g) row[w].lane[g] += shifts[g];
        for (int k = std::max(0, w - i); k < w; ++k) {
            const Group* above = &kept[(slot + k + 1 - (slot + k >= w) * (w + 1)) * (w + 1)];
            const Group lead = row[k];
            for (int j = 1; j <= w; ++j) {
                const Group upper = above[j];
                for (int g = 0; g < G; ++g) row[k + j].lane[g] -= lead.lane[g] * upper.lane[g];
            }
            for (int g = 0; g < G; ++g) row[k].lane[g] = lead.lane[g] * above[0].lane[g];
        }
        for (int g = 0; g < G; ++g) {
            least[g] = std::real(row[w].lane[g]) > 0 ? least[g] : 0.0;
            pivot_inverse[g] = T(1) / row[w].lane[g];
        }
        for (int g = 0; g < G; ++g) row[w].lane[g] = pivot_inverse[g];
        for (int j = 1; j <= w; ++j)
            for (int g = 0; g < G; ++g) row[w + j].lane[g] *= pivot_inverse[g];
        for (int j = 0; j <= w; ++j) kept[slot * (w + 1) + j] = row[w + j];
        if (factors.empty()) continue;
        for (int g = 0; g < G; ++g) {
            T* out = reinterpret_cast<T*>(factors.at(0, g * size + i));
            for (int k = 0; k < height; ++k) out[k] = row[k].lane[g];
        }
    }
    for (int g = 0; g < G; ++g) positive[g] = least[g] > 0;
}

// The same for a real tridiagonal matrix, in registers.
HODLR_INLINE void factor_tridiagonal(const Mat& band, const double* shifts, const Mat& factors,
                                     bool* positive) {
    using Vector = Lanes<SHIFT_GROUP>;
    const Vector shift = load<SHIFT_GROUP>(shifts);
    const int64_t size = band.cols;
    Vector inverse{}, over{}, least = shift * 0 + 1;
    for (int i = 0; i < size; ++i) {
        const double* entries = band.at(0, i);
        const double before = i > 0 ? entries[0] : 0, after = i + 1 < size ? entries[2] : 0;
        const Vector multiplier = before * inverse, pivot = (entries[1] + shift) - before * over;
        inverse = 1 / pivot;
        over = after / pivot;
        least = pivot > 0 ? least : Vector{};
        if (factors.empty()) continue;
        double* out = factors.at(0, i);
        for (int g = 0; g < SHIFT_GROUP; ++g, out += size * factors.ld)
            out[0] = multiplier[g], out[1] = inverse[g], out[2] = over[g];
    }
    for (int g = 0; g < SHIFT_GROUP; ++g) positive[g] = least[g] > 0;
}

HODLR_VECTORIZED static void factor_kernel(const Mat& band, const double* shifts,
                                           const Mat& factors, bool* positive) {
    if (band.is_complex) factor_group<Complex>(band, shifts, factors, positive);
    else if (band.rows == 3) factor_tridiagonal(band, shifts, factors, positive);
    else factor_group<double>(band, shifts, factors, positive);
}

// Factors `band` plus each of SHIFT_GROUP shifts into consecutive columns of `factors`, unless
// that is empty. Returns how many leading shifts gave pivots of positive real part.
inline int factor_shifted(const Mat& band, const double* shifts, const Mat& factors) {
    bool positive[SHIFT_GROUP];
    factor_kernel(band, shifts, factors, positive);
    return std::find(positive, positive + SHIFT_GROUP, false) - positive;
}

// out ← keep · base + gain · rhs (M + shift)⁻¹. `work` may be `rhs` or `out`, but not `base`.
struct Sweep {
    Mat factors, rhs, work, base, out;
    double keep, gain;
};

// Works on the doubles first ≤ k < last of each column; the last vector may overlap the others.
template <class T, int WIDTH, int COUNT, bool TRIDIAGONAL>
HODLR_INLINE void sweep_lanes(const Sweep& s, int first, int last, double* scratch) {
    using Vector = Lanes<WIDTH>;
    const int size = s.rhs.cols, w = TRIDIAGONAL ? 1 : s.factors.rows / 2, parts = s.rhs.width();
    const int64_t rhs_step = s.rhs.ld * parts, base_step = s.base.ld * parts;
    const int64_t out_step = s.out.ld * parts;
    const int64_t work_step = TRIDIAGONAL ? s.work.ld * parts : WIDTH * COUNT;
    const double keep = s.keep, gain = s.gain;
    int at[COUNT], work_at[COUNT];
    Vector recent[COUNT], kept[COUNT];
    for (int c = 0; c < COUNT; ++c) {
        at[c] = c + 1 < COUNT ? first + c * WIDTH : last - WIDTH;
        work_at[c] = TRIDIAGONAL ? at[c] : c * WIDTH;
        recent[c] = Vector{};
    }
    const T* f = reinterpret_cast<const T*>(s.factors.data);
    const double* rhs = s.rhs.data;
    double* work = TRIDIAGONAL ? s.work.data : scratch;
    for (int i = 0; i < size; ++i, f += 2 * w + 1, rhs += rhs_step, work += work_step) {
        Vector x[COUNT];
        for (int c = 0; c < COUNT; ++c) x[c] = load<WIDTH>(rhs + at[c]);
        for (int k = TRIDIAGONAL ? 1 : std::min(w, i); k > 1; --k)
            for (int c = 0; c < COUNT; ++c)
                x[c] -= scale(f[w - k], load<WIDTH>(work - k * work_step + work_at[c]));
        for (int c = 0; c < COUNT; ++c) recent[c] = x[c] - scale(f[w - 1], recent[c]);
        for (int c = 0; c < COUNT; ++c) store(work + work_at[c], recent[c]);
    }
    const double* base = s.base.data + size * base_step;
    double* out = s.out.data + size * out_step;
    for (int i = 0; i < size; ++i) {
        f -= 2 * w + 1, work -= work_step, base -= base_step, out -= out_step;
        Vector x[COUNT];
        for (int c = 0; c < COUNT; ++c) x[c] = scale(f[w], load<WIDTH>(work + work_at[c]));
        for (int c = 0; c < COUNT; ++c) kept[c] = keep * load<WIDTH>(base + at[c]);
        for (int k = TRIDIAGONAL ? 1 : std::min(w, i); k > 1; --k)
            for (int c = 0; c < COUNT; ++c)
                x[c] -= scale(f[w + k], load<WIDTH>(work + k * work_step + work_at[c]));
        for (int c = 0; c < COUNT; ++c) recent[c] = x[c] - scale(f[w + 1], recent[c]);
        for (int c = 0; c < COUNT && !TRIDIAGONAL; ++c) store(work + work_at[c], recent[c]);
        for (int c = 0; c < COUNT; ++c) store(out + at[c], kept[c] + gain * recent[c]);
    }
}

constexpr int MOST_LANES = 32;

template <class T, bool TRIDIAGONAL>
HODLR_INLINE void sweep_all(const Sweep& s, double* scratch) {
    const int total = s.rhs.rows * s.rhs.width();
    for (int first = 0, last; first < total; first = last) {
        last = std::min(total, first + MOST_LANES);
        const int count = last - first;
        if (count > 24) sweep_lanes<T, 8, 4, TRIDIAGONAL>(s, first, last, scratch);
        else if (count > 16) sweep_lanes<T, 8, 3, TRIDIAGONAL>(s, first, last, scratch);
        else if (count > 12) sweep_lanes<T, 8, 2, TRIDIAGONAL>(s, first, last, scratch);
        else if (count > 8) sweep_lanes<T, 4, 3, TRIDIAGONAL>(s, first, last, scratch);
        else if (count > 3) sweep_lanes<T, 4, 2, TRIDIAGONAL>(s, first, last, scratch);
        else if (count > 2) sweep_lanes<T, 2, 2, TRIDIAGONAL>(s, first, last, scratch);
        else if (count > 1) sweep_lanes<T, 2, 1, TRIDIAGONAL>(s, first, last, scratch);
        else sweep_lanes<T, 1, 1, TRIDIAGONAL>(s, first, last, scratch);
    }
}

HODLR_VECTORIZED static void sweep_kernel(const Sweep& s, double* scratch) {
    if (s.factors.is_complex) sweep_all<Complex, false>(s, scratch);
    else if (s.factors.rows == 3) sweep_all<double, true>(s, scratch);
    else sweep_all<double, false>(s, scratch);
}

inline void sweep(const Mat& factors, const Mat& rhs, const Mat& work, double gain,
                  const Mat& base, double keep, const Mat& out) {
    HODLR_ASSERT(factors.cols == rhs.cols && factors.ld == factors.rows);
    HODLR_ASSERT(rhs.is_complex >= factors.is_complex && work.data != base.data);
    for ([[maybe_unused]] const Mat* m : {&work, &base, &out})
        HODLR_ASSERT(m->rows == rhs.rows && m->cols == rhs.cols);
    const bool in_work = factors.rows == 3 && !factors.is_complex;
    const int lanes = std::min(MOST_LANES, (rhs.rows * rhs.width() + 7) / 8 * 8);
    const Mat scratch = uninitialized(in_work ? 0 : lanes, rhs.cols, false);
    sweep_kernel(Sweep{factors, rhs, work, base, out, keep, gain}, scratch.data);
}

// A coefficient in band storage, with its adjoint and its Hermitian part.
struct Coefficient {
    Mat band, adjoint, real_part;
};

// A X + X B, with ADI shifts for each lower bound on the real parts of the spectra.
struct Operator {
    Coefficient a, b;
    std::vector<double> bounds, radii;
    std::vector<Mat> shifts;
    double tol, negligible;
};

// The rows or columns of a diagonal block, and the best of the bounds that is proved for it.
struct Range {
    Span indices;
    int level;
};

// One side's part in the sketch of an off-diagonal block.
struct Side {
    Mat band, stack, last, probes, images;
};

}  // namespace hodlr
