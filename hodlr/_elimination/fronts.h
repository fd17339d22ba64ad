// Multifrontal L·D·U without pivoting, for a sparse matrix whose pattern is symmetric.
//
// A front is the dense block of some neighbouring columns and all rows that they reach. Its own
// columns are eliminated, and what is left waits on a stack for its parent.
#pragma once
#include <algorithm>
#include <cstddef>

#include "numbers.h"
#include "pivoting.h"

namespace hodlr::HODLR_ISA {

using Index = std::ptrdiff_t;

// The fronts, children first. Front f has the columns from first[f] on, and the rows from
// rows[row_starts[f]] on, which begin with those columns.
struct Tree {
    Index count, size;
    const Index *first, *row_starts, *rows, *children;

    Index columns_of(Index f) const { return first[f + 1] - first[f]; }
    Index height_of(Index f) const { return row_starts[f + 1] - row_starts[f]; }
};

// The lower triangle of the pattern, by columns. Each entry has two values: its own, and that of
// its mirror image. Without `e` the mass matrix is the identity.
struct Entries {
    const Index *starts, *rows;
    const double *a, *e;
    bool is_complex;
};

using Gemm = void (*)(char*, char*, int*, int*, int*, void*, void*, int*, void*, int*, void*, void*, int*);

// A pivot may be this much smaller than the largest entries in its row and in its column.
constexpr double PIVOT_THRESHOLD = 0.01;

inline void set(double& x, double re, double) { x = re; }
inline void set(Complex<double>& x, double re, double im) { x = {re, im}; }

template <class T>
struct Front {
    T* entries;  // By rows.
    Index height;
    bool definite;
    Gemm gemm;

    T* row(Index i) const { return entries + i * height; }

    // Takes the terms of the pivots [first, last) from the rows [top, bottom), columns [left, right).
    HODLR_ALWAYS void update(Index first, Index last, Index top, Index bottom, Index left, Index right) const {
        int k = last - first, m = bottom - top, n = right - left, stride = height;
        if (double(k) * m * n > 200) {
            char plain = 'N';
            double minus_one[] = {-1, 0}, one[] = {1, 0};
            return gemm(&plain, &plain, &n, &m, &k, minus_one, row(first) + left, &stride,
                        row(top) + first, &stride, one, row(top) + left, &stride);
        }
        for (Index i = top; i < bottom; i++)
            for (Index p = first; p < last; p++) {
                const T multiplier = row(i)[p];
                for (Index j = left; j < right; j++)
                    row(i)[j] = minus_product(row(i)[j], multiplier, row(p)[j]);
            }
    }

    // Returns false if the pivot is too small. Its reciprocal takes its place.
    HODLR_ALWAYS bool pivot(Index p) const {
        const T value = row(p)[p], scale = row(p)[p] = reciprocal(value);
        double below = 0, beside = 0;
        for (Index i = p + 1; i < height; i++) {
            below = std::max(below, size_of(row(i)[p] = row(i)[p] * scale));
            beside = std::max(beside, size_of(row(p)[i]));
        }
        if (definite) return real_part(value) > 0;
        return size_of(value) > PIVOT_THRESHOLD * PIVOT_THRESHOLD * below * beside;
    }

    // Factors the rows and the columns [first, last), and leaves the rest of the front as it is.
    bool factor(Index first, Index last) const {
        if (last - first == 1) return pivot(first);
        const Index middle = (first + last) / 2;
        if (!factor(first, middle)) return false;
        update(first, middle, middle, height, middle, last);
        update(first, middle, middle, last, last, height);
        return factor(middle, last);
    }
};

// What the caller allocates. Each front gives `lower` and `upper` a block of its height by its
// columns, by rows: L with the reciprocals of the pivots, and the transpose of U.
struct Space {
    double *lower, *upper, *front, *stack;
    Index *places, *waiting;
};

template <class T, class Given>
bool factor_fronts(Tree tree, Entries given, T shift, bool definite, Gemm gemm, Space space) {
    const auto a = reinterpret_cast<const Given*>(given.a), e = reinterpret_cast<const Given*>(given.e);
    const auto value = [=](Index at) {
        const auto widened = [](Given x) {
            T result;
            set(result, real_part(x), imaginary_part(x));
            return result;
        };
        return e ? widened(a[at]) + shift * widened(e[at]) : widened(a[at]);
    };
    T *lower = reinterpret_cast<T*>(space.lower), *upper = reinterpret_cast<T*>(space.upper);
    T* stack = reinterpret_cast<T*>(space.stack);
    Index *const places = space.places, *waiting = space.waiting;
    const auto eliminate = [&](Index f, Index own, Index height) HODLR_ALWAYS {
        const Index* const rows = tree.rows + tree.row_starts[f];
        const Front<T> front{reinterpret_cast<T*>(space.front), height, definite, gemm};
        for (Index i = 0; i < height * height; i++) front.entries[i] = T{};
        for (Index i = 0; i < height; i++) places[rows[i]] = i;
        for (Index j = 0; j < own; j++) {
            for (Index at = given.starts[rows[j]]; at < given.starts[rows[j] + 1]; at++) {
                const Index i = places[given.rows[at]];
                front.row(i)[j] = value(2 * at);
                front.row(j)[i] = value(2 * at + 1);
            }
            if (!e) front.row(j)[j] = front.row(j)[j] + shift;
        }
        for (Index left = tree.children[f]; left > 0; left--) {
            const Index child = *--waiting, size = tree.height_of(child) - tree.columns_of(child);
            const Index* const passed = tree.rows + tree.row_starts[child + 1] - size;
            const T* term = stack -= size * size;
            for (Index i = 0; i < size; i++) {
                T* const target = front.row(places[passed[i]]);
                for (Index j = 0; j < size; j++) target[places[passed[j]]] = target[places[passed[j]]] + *term++;
            }
        }
        if (!(own == 1 ? front.pivot(0) : front.factor(0, own))) return false;
        front.update(0, own, own, height, own, height);
        for (Index i = 0; i < height; i++, lower += own, upper += own)
            for (Index j = 0; j < std::min(i + 1, own); j++) {
                lower[j] = front.row(i)[j];
                upper[j] = front.row(j)[i] * front.row(j)[j];
            }
        for (Index i = own; i < height; i++)
            for (Index j = own; j < height; j++) *stack++ = front.row(i)[j];
        if (height > own) *waiting++ = f;
        return true;
    };
    for (Index f = 0; f < tree.count; f++) {
        const Index own = tree.columns_of(f), height = tree.height_of(f);
        // The fronts of a thin band are so small that only unrolled loops keep up.
        const bool is_stable = own > 1 || height > 3 ? eliminate(f, own, height)
                               : height == 3         ? eliminate(f, 1, 3)
                               : height == 2         ? eliminate(f, 1, 2)
                                                     : eliminate(f, 1, 1);
        if (!is_stable) return false;
    }
    return true;
}

// Returns false if pivoting is needed; with `definite`, if a pivot is not positive.
inline bool factor_fronts(Tree tree, Entries given, double re, double im, bool is_complex, bool definite,
                          Gemm gemm, Space space) {
    using Z = Complex<double>;
    if (!is_complex) return factor_fronts<double, double>(tree, given, re, definite, gemm, space);
    if (!given.is_complex) return factor_fronts<Z, double>(tree, given, Z{re, im}, definite, gemm, space);
    return factor_fronts<Z, Z>(tree, given, Z{re, im}, definite, gemm, space);
}

}  // namespace hodlr::HODLR_ISA
