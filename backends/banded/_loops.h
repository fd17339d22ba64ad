/* The loops of _loops.c, which is optimized harder than the code that calls them. */
#pragma once
#include <stddef.h>

/* A step of a loop takes LANES entries, as this many quads. */
#define QUADS 8
#define LANES (4 * QUADS)

#pragma GCC visibility push(hidden)
double sum_products(double *out, const double **a, const double **b, int count, int replace,
                    const double *partner, ptrdiff_t n);
void add_real_product(double *restrict out, const double *a, const double *b, ptrdiff_t n);
void add_complex_product(double *restrict out, const double *a, double a_sign,
                         const double *b, double b_sign, ptrdiff_t n);
double dot_product(const double *a, const double *b, ptrdiff_t n);
double descend_row(double *r, const double *q, double alpha, ptrdiff_t n);
void turn_row(double *x, double *p, const double *r, double alpha, double beta, double tiny,
              ptrdiff_t n, double *x_square, double *p_square);
void flush_below(double *x, double tiny, ptrdiff_t n);
void copy_strided(double *out, ptrdiff_t out_step, const double *x, ptrdiff_t step, int parts,
                  double imaginary_sign, ptrdiff_t n);
void add_strided(double *out, ptrdiff_t out_step, const double *x, ptrdiff_t step, int parts,
                 ptrdiff_t n);
int any_above(const double *x, ptrdiff_t step, int parts, double threshold, ptrdiff_t n);
#pragma GCC visibility pop
