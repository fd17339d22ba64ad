/* The innermost loops along a diagonal. They are C for the sake of explicit vectors (GCC and
   Clang have them on every processor): compilers do not find these sums by themselves. */
#include "_loops.h"

#include <float.h>
#include <math.h>

/* Where it can, the loader picks a clone that uses wider registers. */
#if !defined(__clang__) && defined(__x86_64__) && defined(__GLIBC__) \
    && !defined(__SANITIZE_ADDRESS__) && !defined(__SANITIZE_THREAD__)
#define LOOP __attribute__((target_clones("fma", "default")))
#else
#define LOOP
#endif

typedef double Quad __attribute__((vector_size(32), aligned(8), may_alias));
#define QUAD(pointer) (*(Quad *)(pointer))
#define TOTAL(quad) (((quad)[0] + (quad)[1]) + ((quad)[2] + (quad)[3]))
#define EACH_QUAD _Pragma("GCC unroll 8") for (int k = 0; k < QUADS; k++)

/* Add a[0] * b[0] + ... + a[count - 1] * b[count - 1] to `out`, entry by entry, or replace it.
   Return its inner product with `partner`, unless that is NULL. n is a multiple of LANES,
   and the sums stay in registers until every product has been added. */
LOOP double sum_products(double *out, const double **a, const double **b, int count, int replace,
                         const double *partner, ptrdiff_t n)
{
    Quad inner[2] = {{0}};
    for (ptrdiff_t i = 0; i < n; i += LANES) {
        Quad sums[QUADS];
        EACH_QUAD sums[k] = replace ? (Quad){0} : QUAD(out + i + 4 * k);
        for (int term = 0; term < count; term++) {
            const double *left = a[term] + i, *right = b[term] + i;
            EACH_QUAD sums[k] += QUAD(left + 4 * k) * QUAD(right + 4 * k);
        }
        if (partner) {
            EACH_QUAD inner[k % 2] += sums[k] * QUAD(partner + i + 4 * k);
        }
        EACH_QUAD QUAD(out + i + 4 * k) = sums[k];
    }
    return TOTAL(inner[0] + inner[1]);
}

/* out += a * b */
LOOP void add_real_product(double *restrict out, const double *a, const double *b, ptrdiff_t n)
{
    for (ptrdiff_t i = 0; i < n; i++)
        out[i] += a[i] * b[i];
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

LOOP double dot_product(const double *a, const double *b, ptrdiff_t n)
{
    Quad sums[4] = {{0}};
    ptrdiff_t i = 0;
    for (; i + LANES <= n; i += LANES) {
        EACH_QUAD sums[k % 4] += QUAD(a + i + 4 * k) * QUAD(b + i + 4 * k);
    }
    double total = TOTAL((sums[0] + sums[1]) + (sums[2] + sums[3]));
    for (; i < n; i++)
        total += a[i] * b[i];
    return total;
}

/* r -= alpha * q. Return the squared norm of r. */
LOOP double descend_row(double *r, const double *q, double alpha, ptrdiff_t n)
{
    Quad squares[2] = {{0}};
    ptrdiff_t i = 0;
    for (; i + LANES <= n; i += LANES) {
        EACH_QUAD {
            Quad next = QUAD(r + i + 4 * k) - alpha * QUAD(q + i + 4 * k);
            QUAD(r + i + 4 * k) = next;
            squares[k % 2] += next * next;
        }
    }
    double total = TOTAL(squares[0] + squares[1]);
    for (; i < n; i++) {
        r[i] -= alpha * q[i];
        total += r[i] * r[i];
    }
    return total;
}

/* x += alpha * p, then p = r + beta * p. Give the squared norms of both. Adding and taking away
   an offset rounds p to multiples of about `tiny`, so that it never becomes subnormal. */
LOOP void turn_row(double *x, double *p, const double *r, double alpha, double beta, double tiny,
                   ptrdiff_t n, double *x_square, double *p_square)
{
    const double offset = tiny / DBL_EPSILON;
    Quad x_squares[2] = {{0}}, p_squares[2] = {{0}};
    ptrdiff_t i = 0;
    for (; i + LANES <= n; i += LANES) {
        EACH_QUAD {
            Quad old = QUAD(p + i + 4 * k);
            Quad moved = QUAD(x + i + 4 * k) + alpha * old;
            Quad turned = (QUAD(r + i + 4 * k) + beta * old + offset) - offset;
            QUAD(x + i + 4 * k) = moved;
            QUAD(p + i + 4 * k) = turned;
            x_squares[k % 2] += moved * moved;
            p_squares[k % 2] += turned * turned;
        }
    }
    *x_square = TOTAL(x_squares[0] + x_squares[1]);
    *p_square = TOTAL(p_squares[0] + p_squares[1]);
    for (; i < n; i++) {
        x[i] += alpha * p[i];
        p[i] = (r[i] + beta * p[i] + offset) - offset;
        *x_square += x[i] * x[i];
        *p_square += p[i] * p[i];
    }
}

/* Set the entries below `tiny` to zero. */
LOOP void flush_below(double *x, double tiny, ptrdiff_t n)
{
    for (ptrdiff_t i = 0; i < n; i++)
        x[i] = fabs(x[i]) < tiny ? 0.0 : x[i];
}

/* The rest walk along the diagonal of a tile, whose entries are `parts` doubles each. */

void copy_strided(double *out, ptrdiff_t out_step, const double *x, ptrdiff_t step, int parts,
                  double imaginary_sign, ptrdiff_t n)
{
    for (ptrdiff_t i = 0; i < n; i++) {
        out[i * out_step] = x[i * step];
        if (parts == 2)
            out[i * out_step + 1] = imaginary_sign * x[i * step + 1];
    }
}

void add_strided(double *out, ptrdiff_t out_step, const double *x, ptrdiff_t step, int parts,
                 ptrdiff_t n)
{
    for (ptrdiff_t i = 0; i < n; i++) {
        out[i * out_step] += x[i * step];
        if (parts == 2)
            out[i * out_step + 1] += x[i * step + 1];
    }
}

/* NaN counts as large. */
int any_above(const double *x, ptrdiff_t step, int parts, double threshold, ptrdiff_t n)
{
    for (ptrdiff_t i = 0; i < n; i++)
        if (!(fabs(x[i * step]) + (parts == 2 ? fabs(x[i * step + 1]) : 0) <= threshold))
            return 1;
    return 0;
}
