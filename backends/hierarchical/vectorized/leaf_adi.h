// Peaceman and Rachford's ADI on a dense leaf, with no product by A or B.
//
// If the last solve was X (B + p) = F, the next is (A + q) X' = C − F + (p + q) X. A half step
// solves a strip of rows in the first-level cache, and writes it transposed for the next one.
#pragma once
#include "sweeps.h"

namespace hodlr::HODLR_ISA {

// A matrix in strips of STRIP rows, padded with zeros, and each stored column by column.
template <class T, int WIDTH>
struct Strips {
    using P = Pack<T, WIDTH>;
    static constexpr int PACKS = 2, STRIP = PACKS * WIDTH;
    const int rows, cols;
    Scratch<P> storage;

    static int padded(int size) { return (size + STRIP - 1) / STRIP * STRIP; }
    Strips(int rows, int cols)
        : rows(padded(rows)), cols(padded(cols)), storage(count()) {}
    int64_t count() const { return int64_t(padded(rows)) * padded(cols) / WIDTH; }
    // The offset of the pack that begins with entry (i, j).
    HODLR_INLINE int64_t offset(int i, int j) const {
        return (int64_t(i / STRIP) * cols + j) * PACKS + i % STRIP / WIDTH;
    }
    HODLR_INLINE P* at(int i, int j) const { return storage.items + offset(i, j); }

    void read(const Mat& m) {
        std::fill_n(storage.items, count(), P{});
        for (int j = 0; j < m.cols; ++j)
            for (int i = 0; i < m.rows; i += WIDTH) {
                const T* from = reinterpret_cast<const T*>(m.at(i, j));
                T rest[WIDTH] = {};
                if (i + WIDTH > m.rows) std::copy(from, from + m.rows - i, rest), from = rest;
                *at(i, j) = P::read(from);
            }
    }

    void write(const Mat& m) const {
        for (int j = 0; j < m.cols; ++j)
            for (int i = 0; i < m.rows; i += WIDTH) {
                T* to = reinterpret_cast<T*>(m.at(i, j));
                if (i + WIDTH <= m.rows) at(i, j)->write(to);
                else for (int k = 0; i + k < m.rows; ++k) to[k] = at(i, j)->lane(k);
            }
    }
};

// out ← (gain · f (M + p)⁻¹ − keep · f)ᴴ + keep · c, for the factors of one shift.
template <class T, int WIDTH, int FIXED_W, class S = Strips<T, WIDTH>, class P = typename S::P>
void half_step(const T* factors, int any_w, double gain, bool keep, const S& f,
                            const S& c, const S& out, P* work) {
    constexpr int PACKS = S::PACKS;
    const int w = FIXED_W ? FIXED_W : any_w, size = f.cols, height = 2 * w + 1;
    const P scale = P::all(gain), kept = P::all(keep);
    std::fill_n(work, w * PACKS, P{});
    work += w * PACKS;
    std::fill_n(work + size * PACKS, w * PACKS, P{});
    for (int top = 0; top < f.rows; top += S::STRIP) {
        const P* strip = f.at(top, 0);
        // The last few results stay in registers, as each step waits for them.
        constexpr int HELD = FIXED_W ? FIXED_W : 1;
        P recent[HELD][PACKS] = {};
        const auto substitute = [&](int j, int toward, P* x) __attribute__((always_inline)) {
            const T* row = factors + j * height + w;
            for (int k = w; k > HELD; --k)
                HODLR_UNROLL for (int p = 0; p < PACKS; ++p)
                    x[p] = x[p] - P::all(row[k * toward]) * work[(j + k * toward) * PACKS + p];
            HODLR_UNROLL for (int p = 0; p < PACKS; ++p) {
                HODLR_UNROLL for (int k = HELD; k > 0; --k) {
                    x[p] = x[p] - P::all(row[k * toward]) * recent[k - 1][p];
                    recent[k - 1][p] = k > 1 ? recent[std::max(k - 2, 0)][p] : x[p];
                }
                if (toward < 0 || !FIXED_W) work[j * PACKS + p] = x[p];
            }
        };
        for (int left = 0; left < size; left += WIDTH)
            HODLR_UNROLL for (int j = left, k = 0; k < WIDTH; ++j, ++k) {
                P x[PACKS];
                HODLR_UNROLL for (int p = 0; p < PACKS; ++p) x[p] = strip[j * PACKS + p];
                substitute(j, -1, x);
            }
        HODLR_UNROLL for (int k = 0; k < HELD * PACKS; ++k) recent[k / PACKS][k % PACKS] = P{};
        for (int left = size - WIDTH; left >= 0; left -= WIDTH) {
            const int64_t corner = out.offset(left, top);
            const P* addend = c.storage.items + corner;
            P* target = out.storage.items + corner;
            P block[PACKS][WIDTH];
            HODLR_UNROLL for (int k = WIDTH - 1; k >= 0; --k) {
                const int j = left + k;
                P x[PACKS];
                HODLR_UNROLL for (int p = 0; p < PACKS; ++p)
                    x[p] = P::all(factors[j * height + w]) * work[j * PACKS + p];
                substitute(j, 1, x);
                HODLR_UNROLL for (int p = 0; p < PACKS; ++p) {
                    __builtin_prefetch(addend + (p * WIDTH + k) * PACKS);
                    __builtin_prefetch(target + (p * WIDTH + k) * PACKS, 1);
                }
                HODLR_UNROLL for (int p = 0; p < PACKS; ++p)
                    block[p][k] = scale * x[p] - kept * strip[j * PACKS + p];
            }
            HODLR_UNROLL for (int p = 0; p < PACKS; ++p) {
                P::adjoint(block[p]);
                HODLR_UNROLL for (int k = 0; k < WIDTH; ++k) {
                    const int at = (p * WIDTH + k) * PACKS;
                    target[at] = block[p][k] + kept * addend[at];
                }
            }
        }
    }
}

// The factors of a band for each shift in turn, padded like the strips.
template <class T, int FIXED_W>
class ShiftedFactors {
    const Mat &band, &shifts;
    const int64_t length;
    Scratch<T> storage;

public:
    ShiftedFactors(const Mat& band, const Mat& shifts, int padded_size)
        : band(band), shifts(shifts), length(int64_t(padded_size) * band.rows),
          storage(GROUP * length) {
        std::fill_n(storage.items, GROUP * length, T(0));
    }

    HODLR_INLINE const T* of_shift(int j) const { return storage.items + j % GROUP * length; }

    void advance_to(int j) {
        if (j % GROUP) return;
        double group[GROUP];
        for (int g = 0; g < GROUP; ++g) group[g] = shifts.data[std::min(j + g, shifts.rows - 1)];
        const Mat work = new_work(band);
        Factors<T, FIXED_W> factors(band, group, work);
        for (int i = 0; i < band.cols; ++i) factors.eliminate(i);
        if (factors.definite() < GROUP) fail(SINGULAR, "", 0);
        const Pack<T, GROUP>* all = factors.at(0);
        for (int64_t k = 0; k < int64_t(band.cols) * band.rows; ++k)
            HODLR_UNROLL for (int g = 0; g < GROUP; ++g) storage.items[g * length + k] = all[k].lane(g);
    }
};

template <class T, int WIDTH, int FIXED_W>
void solve_leaf_as(const Leaf& leaf) {
    using S = Strips<T, WIDTH>;
    const int rows = leaf.c.rows, cols = leaf.c.cols, count = leaf.shifts.rows;
    const int a_w = leaf.a_adjoint.rows / 2, b_w = leaf.b.rows / 2;
    const bool shared = leaf.a_adjoint.data == leaf.b.data && rows == cols;
    const double* p = leaf.shifts.data;
    S c(rows, cols), f(rows, cols), c_adjoint(cols, rows), f_adjoint(cols, rows);
    Scratch<typename S::P> work((std::max(c.rows, c.cols) + 2 * std::max(a_w, b_w)) * S::PACKS);
    ShiftedFactors<T, FIXED_W> a(leaf.a_adjoint, leaf.shifts, c.rows), b(leaf.b, leaf.shifts, c.cols);
    c.read(leaf.c), c_adjoint.read(leaf.c_adjoint);
    for (int step = 0; step < 2 * count; ++step) {
        const int j = step / 2;
        const bool left = step % 2 == 0, last = step + 1 == 2 * count;
        auto& factors = left || shared ? a : b;
        if (left) checkpoint();
        if (left || !shared) factors.advance_to(j);
        half_step<T, WIDTH, FIXED_W>(
            factors.of_shift(j), left ? a_w : b_w, last ? 1 : p[j] + p[j + !left], !last,
            !left ? f : step ? f_adjoint : c_adjoint, left ? c : c_adjoint, left ? f : f_adjoint,
            work.items);
    }
    f_adjoint.write(leaf.x_adjoint);
}

inline void solve_any_leaf(const Leaf& leaf) {
    if (leaf.b.is_complex) return solve_leaf_as<Complex, 4, 0>(leaf);
    with_fixed_width(leaf.a_adjoint.rows == leaf.b.rows ? leaf.b.rows / 2 : 0,
                     [&](auto w) { solve_leaf_as<double, NATIVE_WIDTH, w>(leaf); });
}

}  // namespace hodlr::HODLR_ISA
