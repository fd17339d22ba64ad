/* The innermost loops along a diagonal. They are C for the sake of `restrict` and of one
   clone for each vector width, among which the loader picks. */
#ifndef HODLR_BANDED_LOOPS_H
#define HODLR_BANDED_LOOPS_H

#include <math.h>
#include <stddef.h>

#if defined(__GNUC__) && !defined(__clang__) && defined(__x86_64__) && defined(__GLIBC__) \
    && !defined(__SANITIZE_ADDRESS__) && !defined(__SANITIZE_THREAD__)
#define LOOP static __attribute__((unused, target_clones("avx512f", "fma", "default")))
#else
#define LOOP static inline
#endif

/* Sums run in this many independent lanes, so they vectorize with a fixed order. */
#define LANES 32
#define BATCH 5

/* out += a[0] * b[0] + ... + a[count - 1] * b[count - 1], entry by entry. */
LOOP void add_real_products(double *restrict out, const double **a, const double **b, int count,
                            ptrdiff_t n)
{
    for (; count >= BATCH; count -= BATCH, a += BATCH, b += BATCH) {
        const double *a0 = a[0], *a1 = a[1], *a2 = a[2], *a3 = a[3], *a4 = a[4];
        const double *b0 = b[0], *b1 = b[1], *b2 = b[2], *b3 = b[3], *b4 = b[4];
        for (ptrdiff_t i = 0; i < n; i++)
            out[i] = out[i] + a0[i] * b0[i] + a1[i] * b1[i] + a2[i] * b2[i] + a3[i] * b3[i]
                     + a4[i] * b4[i];
    }
    for (; count >= 2; count -= 2, a += 2, b += 2) {
        const double *a0 = a[0], *a1 = a[1], *b0 = b[0], *b1 = b[1];
        for (ptrdiff_t i = 0; i < n; i++)
            out[i] = out[i] + a0[i] * b0[i] + a1[i] * b1[i];
    }
    if (count) {
        const double *a0 = a[0], *b0 = b[0];
        for (ptrdiff_t i = 0; i < n; i++)
            out[i] += a0[i] * b0[i];
    }
}

/* out += a * b for n complex entries. A sign of -1 conjugates its factor. */
LOOP void add_complex_product(double *restrict out, const double *a, double a_sign,
                              const double *b, double b_sign, ptrdiff_t n)
{
    for (ptrdiff_t i = 0; i < 2 * n; i += 2) {
        double a_imag = a_sign * a[i + 1], b_imag = b_sign * b[i + 1];
        out[i] += a[i] * b[i] - a_imag * b_imag;
        out[i + 1] += a[i] * b_imag + a_imag * b[i];
    }
}

LOOP double dot(const double *a, const double *b, ptrdiff_t n)
{
    double lanes[LANES] = {0};
    ptrdiff_t i = 0;
    for (; i + LANES <= n; i += LANES)
        for (int k = 0; k < LANES; k++)
            lanes[k] += a[i + k] * b[i + k];
    for (int k = 0; k < n - i; k++)
        lanes[k] += a[i + k] * b[i + k];
    for (int width = LANES / 2; width; width /= 2)
        for (int k = 0; k < width; k++)
            lanes[k] += lanes[k + width];
    return lanes[0];
}

/* y += alpha * x */
LOOP void add_multiple(double *restrict y, double alpha, const double *x, ptrdiff_t n)
{
    for (ptrdiff_t i = 0; i < n; i++)
        y[i] += alpha * x[i];
}

/* x += alpha * p, then p = r + beta * p, with entries below `tiny` set to zero. */
LOOP void step_and_turn(double *restrict x, double *restrict p, const double *r, double alpha,
                        double beta, double tiny, ptrdiff_t n)
{
    for (ptrdiff_t i = 0; i < n; i++) {
        double next = r[i] + beta * p[i];
        x[i] += alpha * p[i];
        p[i] = fabs(next) < tiny ? 0.0 : next;
    }
}

/* Set the entries below `tiny` to zero. */
LOOP void flush_below(double *x, double tiny, ptrdiff_t n)
{
    for (ptrdiff_t i = 0; i < n; i++)
        x[i] = fabs(x[i]) < tiny ? 0.0 : x[i];
}

#endif
