/* Many series, which a kernel works through a panel of times after another. */

#include "product.h"

#define PANEL (BLOCK_VECTORS * LANES)

/* A tensor (item, row, time) whose times lie side by side. operations.py mirrors it. */
typedef struct {
    float *values;
    Index rows, times, item_stride, row_stride;
} Series;

INLINE float *row_of(const Series *s, Index item, Index row) {
    return s->values + item * s->item_stride + row * s->row_stride;
}

/* The most entries that `want_panel` adds. */
#define PANEL_ENTRIES ((PANEL + 31) / 32)

INLINE void want_panel(Wanted *wanted, const Series *s, Index item, Index row, Index time) {
    UNROLLED for (Index i = 0; i < PANEL; i += 32) *wanted->end++ = row_of(s, item, row) + time + i;
}
