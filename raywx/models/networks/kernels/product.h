/* The matrix product, with a block of the result held in registers.

   Each element is summed in the same order whatever block it falls in, so a window's result
   does not depend on the windows beside it. */

#include "vectors.h"

/* A block takes BLOCK_ROWS * BLOCK_VECTORS registers, and its operands BLOCK_VECTORS + 1. */
#define BLOCK_ROWS 6
#if defined(__AVX512F__) || defined(__aarch64__)
#define BLOCK_VECTORS 4
#else
#define BLOCK_VECTORS 2
#endif

/* c (rows, columns) = a (rows, depth) b (depth, columns), or c += that. `columns` is a whole
   number of vectors. `a` is read a float at a time, so its strides can also transpose it. */
typedef struct {
    Index rows, depth, columns;
    const float *a;
    Index a_row, a_column;
    const float *b;
    Index b_row;
    float *c;
    Index c_row;
    int add;
} Product;

/* Addresses that will soon be read, each with the cache line after it. A product fetches one in each
   turn of its inner loop, because many at once would stall it until memory has answered. */
typedef struct {
    const float **next, **end;
} Wanted;

/* Add a block of a b to `sums`. `wanted` may be NULL. */
INLINE void add_block(const Product *p, Index row, Index column, int rows, int vectors,
                      Vector sums[BLOCK_ROWS][BLOCK_VECTORS], Wanted *wanted) {
    const Index a_row = p->a_row, a_column = p->a_column, b_row = p->b_row;
    const float *a = p->a + row * a_row, *b = p->b + column;
    const float **next = wanted ? wanted->next : NULL, **end = wanted ? wanted->end : NULL;
    Index remaining = p->depth;
    do {
        if (next < end) prefetch(*next++, 32);
        Vector right[BLOCK_VECTORS];
        UNROLLED for (int j = 0; j < vectors; j++) right[j] = load_once(b + j * LANES);
        UNROLLED for (int i = 0; i < rows; i++)
            UNROLLED for (int j = 0; j < vectors; j++) sums[i][j] += a[i * a_row] * right[j];
        a += a_column;
        b += b_row;
    } while (--remaining);
    if (wanted) wanted->next = next;
}

INLINE void multiply_block(const Product *p, Index row, Index column, int rows, int vectors) {
    const Index c_row = p->c_row;
    float *c = p->c + row * c_row + column;
    Vector sums[BLOCK_ROWS][BLOCK_VECTORS];
    UNROLLED for (int i = 0; i < rows; i++)
        UNROLLED for (int j = 0; j < vectors; j++) sums[i][j] = ZERO;
    add_block(p, row, column, rows, vectors, sums, NULL);
    if (p->add) {
        UNROLLED for (int i = 0; i < rows; i++)
            UNROLLED for (int j = 0; j < vectors; j++) sums[i][j] += AT(c + i * c_row + j * LANES);
    }
    UNROLLED for (int i = 0; i < rows; i++)
        UNROLLED for (int j = 0; j < vectors; j++) AT(c + i * c_row + j * LANES) = sums[i][j];
}

INLINE void multiply_panel(const Product *p, Index column, int vectors) {
    Index row = 0;
    /* Seven or eight rows go as 4 + 3 or 4 + 4: a thinner block waits on its own sums. */
    for (; p->rows - row > 8 || p->rows - row == 6; row += 6)
        multiply_block(p, row, column, 6, vectors);
    for (; p->rows - row == 4 || p->rows - row > 5; row += 4)
        multiply_block(p, row, column, 4, vectors);
    for (; p->rows - row >= 3; row += 3) multiply_block(p, row, column, 3, vectors);
    if (p->rows - row == 2) multiply_block(p, row, column, 2, vectors);
    if (p->rows - row == 1) multiply_block(p, row, column, 1, vectors);
}

static __attribute__((noinline)) void multiply(const Product *p) {
    for (Index column = 0; column < p->columns; column += BLOCK_VECTORS * LANES) {
        switch (smaller((p->columns - column) / LANES, BLOCK_VECTORS)) {
        case 1: multiply_panel(p, column, 1); break;
        case 2: multiply_panel(p, column, 2); break;
#if BLOCK_VECTORS == 4
        case 3: multiply_panel(p, column, 3); break;
        case 4: multiply_panel(p, column, 4); break;
#endif
        }
    }
}

/* c = a b, or c += a b, where the rows of b and c are `columns` long. */
INLINE void apply(float *c, const float *a, Index a_row, const float *b, Index rows, Index depth,
                  Index columns, int add) {
    multiply(&(Product){rows, depth, columns, a, a_row, 1, b, columns, c, columns, add});
}

/* c (count, columns) += the sum over rows of the outer product of a's row and b's row. */
INLINE void add_outer_products(float *c, const float *a, Index a_row, const float *b, Index rows,
                               Index count, Index columns) {
    multiply(&(Product){count, rows, columns, a, 1, a_row, b, columns, c, columns, 1});
}

/* Fill target (columns, padded(rows)) from source (rows, columns), whose rows have room for
   whole vectors and are `source_row` apart. */
static void transpose(float *target, const float *source, Index source_row, Index rows,
                      Index columns) {
    const Index target_row = padded(rows);
    for (Index i = 0; i < rows; i += LANES)
        for (Index j = 0; j < columns; j += LANES) {
            Vector square[LANES];
            UNROLLED for (int k = 0; k < LANES; k++)
                square[k] = i + k < rows ? AT(source + (i + k) * source_row + j) : ZERO;
            transpose_square(square);
            UNROLLED for (int k = 0; k < LANES; k++)
                if (j + k < columns) AT(target + (j + k) * target_row + i) = square[k];
        }
}
