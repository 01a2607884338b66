/* Operations on many series at once, with time in the vector lanes. operations.py defines each one
   in torch too. Every function does the items from `first` up to `end` of its leading axis. */

#include <stdlib.h>

#include "series.h"

/* Write the first `count` times of a whole block of rows, which starts at `row`. */
INLINE void product_block(const Series *matrix, const float *packed, const Series *onto,
                          const Series *out, Index item, Index row, Index time, int rows,
                          Index count, Wanted *wanted) {
    Vector sums[BLOCK_ROWS][BLOCK_VECTORS];
    UNROLLED for (int i = 0; i < rows; i++)
        UNROLLED for (int j = 0; j < BLOCK_VECTORS; j++) sums[i][j] = ZERO;
    add_block(&(Product){rows, matrix->times, PANEL, row_of(matrix, item, row), matrix->row_stride,
                         1, packed, PANEL, NULL, 0, 0},
              0, 0, rows, BLOCK_VECTORS, sums, wanted);
    UNROLLED for (int i = 0; i < rows; i++) {
        const float *base = onto ? row_of(onto, item, row + i) + time : NULL;
        float *target = row_of(out, item, row + i) + time;
        UNROLLED for (int j = 0; j < BLOCK_VECTORS; j++) {
            const Index left = count - j * LANES;
            if (left > 0 && base) sums[i][j] += load_part(base + j * LANES, left);
            if (left > 0) store_part(target + j * LANES, sums[i][j], left);
        }
    }
}

INLINE void product_panel(const Series *matrix, const Series *values, const Series *onto,
                          const Series *out, float *packed, Index item, Index time, Index count,
                          Index next_item, Index next_time) {
    const Index rows = out->rows, depth = values->rows;
    for (Index k = 0; k < depth; k++) {
        const float *source = row_of(values, item, k) + time;
        UNROLLED for (Index j = 0; j < PANEL; j += LANES)
            AT(packed + k * PANEL + j) = j < count ? load_part(source + j, count - j) : ZERO;
    }
    const float **list = (const float **)(packed + depth * PANEL);
    Wanted wanted = {list, list};
    for (Index k = 0; k < depth; k++) want_panel(&wanted, values, next_item, k, next_time);
    for (Index i = 0; i < rows; i++) {
        if (onto && onto->values != out->values) want_panel(&wanted, onto, next_item, i, next_time);
        want_panel(&wanted, out, next_item, i, next_time);
        for (Index k = 0; k < depth && next_item > item && matrix->item_stride; k += 32)
            *wanted.end++ = row_of(matrix, next_item, i) + k;
    }
    Index row = 0;
    for (; row + BLOCK_ROWS <= rows; row += BLOCK_ROWS)
        product_block(matrix, packed, onto, out, item, row, time, BLOCK_ROWS, count, &wanted);
    for (; row + 2 <= rows; row += 2)
        product_block(matrix, packed, onto, out, item, row, time, 2, count, &wanted);
    if (row < rows) product_block(matrix, packed, onto, out, item, row, time, 1, count, &wanted);
}

/* out = onto + matrix values, where `onto` may be NULL or `out`. Returns 0 without memory. */
int products(Index first, Index end, const Series *matrix, const Series *values,
             const Series *onto, const Series *out) {
    /* A panel is packed, since rows a power of two apart would share a place in the cache. */
    const Index entries = (values->rows + 2 * out->rows) * PANEL_ENTRIES +
                          out->rows * (values->rows / 32 + 1);
    float *packed = aligned_alloc(64, (values->rows * PANEL + 2 * entries + 15) / 16 * 64);
    if (!packed) return 0;
    for (Index item = first; item < end; item++)
        for (Index time = 0; time < out->times; time += PANEL) {
            const Index count = out->times - time;
            const Index next = count > PANEL ? item : smaller(item + 1, end - 1);
            const Index then = count > PANEL ? time + PANEL : 0;
            if (count >= PANEL)
                product_panel(matrix, values, onto, out, packed, item, time, PANEL, next, then);
            else
                product_panel(matrix, values, onto, out, packed, item, time, count, next, then);
        }
    free(packed);
    return 1;
}

INLINE void correlate_block(Index item, const Series *taps, const Series *values, const Series *out,
                            Index time, int parts, int vectors, Index count) {
    Vector sums[2][8];
    UNROLLED for (int j = 0; j < vectors; j++) sums[0][j] = sums[1][j] = ZERO;
    for (int from = 0; from < parts; from++) {
        const float *source = row_of(values, item, from) + time;
        const float *weights[2] = {row_of(taps, item, from * parts),
                                   row_of(taps, item, from * parts + parts - 1)};
        for (Index k = 0; k < taps->times; k++)
            UNROLLED for (int j = 0; j < vectors; j++) {
                const float *at = source + k + j * LANES;
                const Vector x = count < LANES ? load_part(at, count) : load_once(at);
                UNROLLED for (int to = 0; to < parts; to++) sums[to][j] += weights[to][k] * x;
            }
    }
    UNROLLED for (int to = 0; to < parts; to++)
        UNROLLED for (int j = 0; j < vectors; j++)
            store_part(row_of(out, item, to) + time + j * LANES, sums[to][j], count);
}

INLINE void correlate_item(Index item, const Series *taps, const Series *values, const Series *out,
                           int parts) {
    const int vectors = 8 / parts;
    const Index block = vectors * LANES, times = out->times;
    if (times < block)
        for (Index time = 0; time < times; time += LANES)
            correlate_block(item, taps, values, out, time, parts, 1, times - time);
    else /* The last block overlaps the one before it. */
        for (Index time = 0; time < times; time += block)
            correlate_block(item, taps, values, out, smaller(time, times - block), parts, vectors,
                            LANES);
}

/* out[to, t] = the sum of taps[from, to, k] values[from, t + k], for one or two rows an item. */
int correlate(Index first, Index end, const Series *taps, const Series *values, const Series *out) {
    for (Index item = first; item < end; item++)
        if (values->rows == 1) correlate_item(item, taps, values, out, 1);
        else correlate_item(item, taps, values, out, 2);
    return 1;
}

INLINE void sum_rows(const Series *table, const int32_t *rows, const Series *weights,
                     const Series *out, Index item, Index first, Index time, int outputs,
                     int vectors, Index count) {
    Vector sums[2][8];
    UNROLLED for (int j = 0; j < vectors; j++) sums[0][j] = sums[1][j] = ZERO;
    for (Index k = 0; k < weights->times; k++)
        UNROLLED for (int j = 0; j < vectors; j++) {
            const float *at = row_of(table, 0, rows[k]) + time + j * LANES;
            const Vector x = count < LANES ? load_part(at, count) : load_once(at);
            UNROLLED for (int o = 0; o < outputs; o++)
                sums[o][j] += row_of(weights, item, first + o)[k] * x;
        }
    UNROLLED for (int o = 0; o < outputs; o++)
        UNROLLED for (int j = 0; j < vectors; j++)
            store_part(row_of(out, item, first + o) + time + j * LANES, sums[o][j], count);
}

INLINE void sum_rows_at_all_times(const Series *table, const int32_t *rows, const Series *weights,
                                  const Series *out, Index item, Index first, int outputs) {
    Index time = 0;
    for (; time + 6 * LANES <= out->times; time += 6 * LANES)
        sum_rows(table, rows, weights, out, item, first, time, outputs, 6, LANES);
    for (; time < out->times; time += LANES)
        sum_rows(table, rows, weights, out, item, first, time, outputs, 1, out->times - time);
}

/* out[o] = the sum of weights[o, k] table[rows[k]], where `rows` holds int32 numbers. */
int weighted_sums(Index first, Index end, const Series *table, const Series *rows,
                  const Series *weights, const Series *out) {
    for (Index item = first; item < end; item++) {
        const int32_t *own = (const int32_t *)row_of(rows, item, 0);
        Index o = 0;
        for (; o + 2 <= out->rows; o += 2)
            sum_rows_at_all_times(table, own, weights, out, item, o, 2);
        if (o < out->rows) sum_rows_at_all_times(table, own, weights, out, item, o, 1);
    }
    return 1;
}

/* out = x + the piecewise linear function through (knots, shifts), which is flat beyond them. */
int add_interpolated(Index first, Index end, const Series *knots, const Series *shifts,
                     const Series *values, const Series *out) {
    const Index pieces = knots->times - 1;
    float slopes[pieces + 1];
    for (Index item = first; item < end; item++) {
        const float *knot = row_of(knots, item, 0), *shift = row_of(shifts, item, 0);
        for (Index k = 0; k < pieces; k++)
            slopes[k] = (shift[k + 1] - shift[k]) / (knot[k + 1] - knot[k]);
        for (Index time = 0; time < out->times; time += LANES) {
            const Vector x = load_part(row_of(values, item, 0) + time, out->times - time);
            Vector sum = ZERO + shift[0];
            for (Index k = 0; k < pieces; k++)
                sum += slopes[k] * (clamp(x, knot[k], knot[k + 1]) - knot[k]);
            store_part(row_of(out, item, 0) + time, x + sum, out->times - time);
        }
    }
    return 1;
}

/* The natural logarithm of positive, normal numbers, from the series of 2 artanh. */
INLINE Vector logarithm(Vector x) {
    const Mask exponent = ((Mask)x - 0x3f3504f3) >> 23; /* leaves a mantissa of 0.71 to 1.41 */
    const Vector mantissa = (Vector)((Bits)x - ((Bits)exponent << 23));
    const Vector s = (mantissa - 1.0f) / (mantissa + 1.0f), q = s * s;
    const Vector series = (((q * (2.0f / 9) + 2.0f / 7) * q + 2.0f / 5) * q + 2.0f / 3) * q + 2.0f;
    return s * series + __builtin_convertvector(exponent, Vector) * 0.693147181f;
}

/* Polynomials for sqrt(2) erfinv(u) / u in w = -log(1 - u^2), fitted by least squares to SciPy's.
   The first takes w - 2.5 up to w = 5, and the second log(w) - 2.2 from there to 16. */
static const float CENTRAL[] = {
    3.29311571e-08f, 4.84403299e-07f, -4.89792526e-06f, -6.19939125e-06f, 3.08789168e-04f,
    -1.77306829e-03f, -5.90772125e-03f, 3.48802705e-01f, 2.12331348e+00f,
};
static const float TAIL[] = {
    -3.05222322e-03f, 2.61497403e-02f, 6.67976461e-02f, 5.62160703e-01f, 2.12801378e+00f,
    4.01232978e+00f,
};

INLINE Vector polynomial(const float *terms, int count, Vector x) {
    Vector sum = ZERO + terms[0];
    UNROLLED for (int i = 1; i < count; i++) sum = sum * x + terms[i];
    return sum;
}

/* Standard normal values, from a hash of each item's two keys with each time's key. */
int normals(Index first, Index end, const Series *item_keys, const Series *time_keys,
            const Series *out) {
    for (Index item = first; item < end; item++) {
        const uint32_t *keys = (const uint32_t *)row_of(item_keys, item, 0);
        for (Index time = 0; time < out->times; time += LANES) {
            Bits x = (Bits)load_part(time_keys->values + time, out->times - time);
            x = x * keys[0] + keys[1];
            x = (x ^ x >> 16) * 0x85ebca6bu;
            x = (x ^ x >> 13) * 0xc2b2ae35u;
            const Vector u = (__builtin_convertvector((Mask)x >> 8, Vector) + 0.5f) * 0x1p-23f;
            const Vector w = -logarithm((1.0f - u) * (1.0f + u));
            Vector factor = polynomial(CENTRAL, sizeof CENTRAL / sizeof(float), w - 2.5f);
            const Mask far = w > 5.0f;
            if (any(far)) {
                Vector tail = polynomial(TAIL, sizeof TAIL / sizeof(float), logarithm(w) - 2.2f);
                factor = (Vector)(((Mask)factor & ~far) | ((Mask)tail & far));
            }
            store_part(row_of(out, item, 0) + time, u * factor, out->times - time);
        }
    }
    return 1;
}
