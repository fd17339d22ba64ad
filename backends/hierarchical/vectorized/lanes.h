// Vector registers, through the vector types of GCC and Clang.
#pragma once
#include <cstring>

#include "kernels.h"

#define HODLR_INLINE inline __attribute__((always_inline))
#define HODLR_UNROLL _Pragma("GCC unroll 16")
#if defined(__clang__)
#define HODLR_SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define HODLR_SHUFFLE(a, b, ...) __builtin_shuffle(a, b, decltype(a < b){__VA_ARGS__})
#endif

namespace hodlr::HODLR_ISA {

using Complex = std::complex<double>;
#ifdef __AVX512F__
constexpr int NATIVE_WIDTH = 8, WIDEST_UNROLLED = 6;
#else
constexpr int NATIVE_WIDTH = 4, WIDEST_UNROLLED = 2;  // There are half as many registers.
#endif

template <int WIDTH>
struct LanesOf {
    typedef double type __attribute__((vector_size(8 * WIDTH)));
};
template <int WIDTH>
using Lanes = typename LanesOf<WIDTH>::type;

template <int WIDTH>
HODLR_INLINE Lanes<WIDTH> load(const double* from) {
    Lanes<WIDTH> lanes;
    std::memcpy(&lanes, from, sizeof lanes);
    return lanes;
}

HODLR_INLINE void transpose(Lanes<4>* x) {
    Lanes<4> y[4];
    HODLR_UNROLL for (int k = 0; k < 4; k += 2) {
        y[k] = HODLR_SHUFFLE(x[k], x[k + 1], 0, 4, 2, 6);
        y[k + 1] = HODLR_SHUFFLE(x[k], x[k + 1], 1, 5, 3, 7);
    }
    HODLR_UNROLL for (int k = 0; k < 2; ++k) {
        x[k] = HODLR_SHUFFLE(y[k], y[k + 2], 0, 1, 4, 5);
        x[k + 2] = HODLR_SHUFFLE(y[k], y[k + 2], 2, 3, 6, 7);
    }
}

HODLR_INLINE void transpose(Lanes<8>* x) {
    Lanes<8> y[8], z[8];
    HODLR_UNROLL for (int k = 0; k < 8; k += 2) {
        y[k] = HODLR_SHUFFLE(x[k], x[k + 1], 0, 8, 2, 10, 4, 12, 6, 14);
        y[k + 1] = HODLR_SHUFFLE(x[k], x[k + 1], 1, 9, 3, 11, 5, 13, 7, 15);
    }
    HODLR_UNROLL for (int j = 0; j < 4; ++j) {
        const int k = j + (j & 2);
        z[k] = HODLR_SHUFFLE(y[k], y[k + 2], 0, 1, 8, 9, 4, 5, 12, 13);
        z[k + 2] = HODLR_SHUFFLE(y[k], y[k + 2], 2, 3, 10, 11, 6, 7, 14, 15);
    }
    HODLR_UNROLL for (int k = 0; k < 4; ++k) {
        x[k] = HODLR_SHUFFLE(z[k], z[k + 4], 0, 1, 2, 3, 8, 9, 10, 11);
        x[k + 4] = HODLR_SHUFFLE(z[k], z[k + 4], 4, 5, 6, 7, 12, 13, 14, 15);
    }
}

// WIDTH numbers, real or complex, that are computed together.
template <class T, int WIDTH>
struct Pack;

template <int WIDTH>
struct Pack<double, WIDTH> {
    Lanes<WIDTH> re;

    static HODLR_INLINE Pack all(double x) { return {x - Lanes<WIDTH>{}}; }
    static HODLR_INLINE Pack read(const double* from) { return {load<WIDTH>(from)}; }
    HODLR_INLINE void write(double* to) const { std::memcpy(to, &re, sizeof re); }
    HODLR_INLINE Pack operator+(const Pack& x) const { return {re + x.re}; }
    HODLR_INLINE Pack operator-(const Pack& x) const { return {re - x.re}; }
    HODLR_INLINE Pack operator*(const Pack& x) const { return {re * x.re}; }
    HODLR_INLINE Pack inverse() const { return {1 / re}; }
    HODLR_INLINE double lane(int k) const { return re[k]; }
    HODLR_INLINE double sum() const {
        static_assert(WIDTH == 8);
        const Lanes<4> four = Lanes<4>{re[0], re[1], re[2], re[3]} + Lanes<4>{re[4], re[5], re[6], re[7]};
        const Lanes<2> two = Lanes<2>{four[0], four[1]} + Lanes<2>{four[2], four[3]};
        return two[0] + two[1];
    }
    // Replaces the square block x[0], …, x[WIDTH − 1] by its conjugate transpose.
    static HODLR_INLINE void adjoint(Pack* x) {
        Lanes<WIDTH> rows[WIDTH];
        HODLR_UNROLL for (int k = 0; k < WIDTH; ++k) rows[k] = x[k].re;
        transpose(rows);
        HODLR_UNROLL for (int k = 0; k < WIDTH; ++k) x[k].re = rows[k];
    }
};

template <int WIDTH>
struct Pack<Complex, WIDTH> {
    using Real = Pack<double, WIDTH>;
    Lanes<WIDTH> re, im;

    static HODLR_INLINE Pack all(Complex x) { return {Real::all(x.real()).re, Real::all(x.imag()).re}; }
    static HODLR_INLINE Pack read(const Complex* from) {
        Pack x;
        HODLR_UNROLL for (int k = 0; k < WIDTH; ++k) x.re[k] = from[k].real(), x.im[k] = from[k].imag();
        return x;
    }
    HODLR_INLINE void write(Complex* to) const {
        HODLR_UNROLL for (int k = 0; k < WIDTH; ++k) to[k] = lane(k);
    }
    HODLR_INLINE Pack operator+(const Pack& x) const { return {re + x.re, im + x.im}; }
    HODLR_INLINE Pack operator-(const Pack& x) const { return {re - x.re, im - x.im}; }
    HODLR_INLINE Pack operator*(const Pack& x) const {
        return {re * x.re - im * x.im, re * x.im + im * x.re};
    }
    HODLR_INLINE Pack inverse() const {
        const Lanes<WIDTH> scale = 1 / (re * re + im * im);
        return {re * scale, -im * scale};
    }
    HODLR_INLINE Complex lane(int k) const { return {re[k], im[k]}; }
    HODLR_INLINE Complex sum() const { return {Real{re}.sum(), Real{im}.sum()}; }
    static HODLR_INLINE void adjoint(Pack* x) {
        Lanes<WIDTH> res[WIDTH], ims[WIDTH];
        HODLR_UNROLL for (int k = 0; k < WIDTH; ++k) res[k] = x[k].re, ims[k] = -x[k].im;
        transpose(res), transpose(ims);
        HODLR_UNROLL for (int k = 0; k < WIDTH; ++k) x[k] = {res[k], ims[k]};
    }
};

// Aligned working memory that is not initialized.
template <class Item>
class Scratch {
    Buffer buffer;

public:
    Item* const items;
    explicit Scratch(int64_t count)
        : buffer(count * sizeof(Item)), items(reinterpret_cast<Item*>(buffer.data)) {}
};

// target ← mᵀ for real matrices, by blocks of 4 × 4.
inline void transpose_matrix(const Mat& target, const Mat& m) {
    const int rows = m.rows, cols = m.cols, full_rows = rows & ~3, full_cols = cols & ~3;
    const int64_t in = m.ld, out = target.ld;
    const double* from = m.data;
    double* to = target.data;
    constexpr int TILE = 32;
    for (int top = 0; top < full_rows; top += TILE)
        for (int left = 0; left < full_cols; left += TILE)
            for (int i = top; i < std::min(top + TILE, full_rows); i += 4)
                for (int j = left; j < std::min(left + TILE, full_cols); j += 4) {
                    Lanes<4> x[4];
                    HODLR_UNROLL for (int k = 0; k < 4; ++k) x[k] = load<4>(from + i + (j + k) * in);
                    transpose(x);
                    HODLR_UNROLL for (int k = 0; k < 4; ++k)
                        std::memcpy(to + j + (i + k) * out, &x[k], sizeof x[k]);
                }
    for (int i = full_rows; i < rows; ++i)
        for (int j = 0; j < cols; ++j) to[j + i * out] = from[i + j * in];
    for (int j = full_cols; j < cols; ++j)
        for (int i = 0; i < full_rows; ++i) to[j + i * out] = from[i + j * in];
}

}  // namespace hodlr::HODLR_ISA
