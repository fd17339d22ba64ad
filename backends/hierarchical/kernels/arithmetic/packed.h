// A Hermitian matrix as one column that holds its lower triangle, in LAPACK's packed order.
#pragma once
#include <cstdint>

namespace hodlr {

// Entry (i, j) with i ≥ j is at i + packed_column(size, j).
inline int64_t packed_column(int64_t size, int j) { return j * (2 * size - j - 1) / 2; }

// The rows top ≤ i < bottom of the columns first ≤ j < last.
struct Window {
    int top, bottom, first, last;
};

// Writes a window of the whole matrix, column by column.
void unpack_window(double* out, const double* triangle, int size, Window window, bool is_complex);

// y ← y + M x for `count` real columns. Each entry of the triangle is loaded once and used twice.
void add_packed_columns(double* y, int64_t y_ld, const double* triangle, int size, const double* x,
                        int64_t x_ld, int count);

}  // namespace hodlr
