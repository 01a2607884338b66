/* Samples of `NoiseShaper` around a TCN, with time in the vector lanes. It has no backward pass.

   A center's times stream through all layers, a panel at a time. Each layer keeps its last few
   steps in front of the panel, so nothing is computed twice, and all of it stays in the cache.
   The weights are one flat row, in the order of `Tcn.shapes`. */

#include <stdlib.h>

#include "series.h"

/* These follow shaper.py. */
enum { MEAN, LOG_SCALE, SKEW, EAST_SLOPE, SOUTH_SLOPE, BEFORE, AFTER, TERMS };
enum { HERE, EAST, WEST, SOUTH, NORTH, CROSS };
#define LOG_RANGE 3.0f

/* compiled_sampler.py mirrors it. */
typedef struct {
    Index width, blocks, burn_in, lookahead;
    double limit;
} Settings;

/* y = bias + the taps' products with x, which are a dilation apart; then a ReLU and a residual. */
typedef struct {
    const float *weight, *bias, *x, *residual;
    float *y;
    Index depth, outputs, taps, dilation, tap_stride, depth_stride, output_stride;
    enum { PLAIN, RELU_THEN_ADD, ADD_THEN_RELU } finish;
} Layer;

INLINE void layer_block(const Layer *l, Index pitch, Index first, int rows, int vectors,
                        Wanted *wanted) {
    Vector sums[BLOCK_ROWS][BLOCK_VECTORS];
    UNROLLED for (int i = 0; i < rows; i++)
        UNROLLED for (int j = 0; j < vectors; j++) sums[i][j] = ZERO + l->bias[first + i];
    for (Index tap = 0; tap < l->taps; tap++)
        add_block(&(Product){rows, l->depth, 0, l->weight + tap * l->tap_stride, l->output_stride,
                             l->depth_stride, l->x - (l->taps - 1 - tap) * l->dilation, pitch,
                             NULL, 0, 0},
                  first, 0, rows, vectors, sums, wanted);
    const float *residual = l->residual;
    const int finish = l->finish;
    float *y = l->y;
    UNROLLED for (int i = 0; i < rows; i++)
        UNROLLED for (int j = 0; j < vectors; j++) {
            const Index at = (first + i) * pitch + j * LANES;
            Vector sum = finish == RELU_THEN_ADD ? relu(sums[i][j]) : sums[i][j];
            if (residual) sum += AT(residual + at);
            AT(y + at) = finish == ADD_THEN_RELU ? relu(sum) : sum;
        }
}

INLINE void layer_panel(const Layer *l, Index pitch, int vectors, Wanted *wanted) {
    Index row = 0;
    for (; l->outputs - row > 8 || l->outputs - row == 6; row += 6)
        layer_block(l, pitch, row, 6, vectors, wanted);
    for (; l->outputs - row >= 4; row += 4) layer_block(l, pitch, row, 4, vectors, wanted);
    for (; row < l->outputs; row++) layer_block(l, pitch, row, 1, vectors, wanted);
}

static __attribute__((noinline)) void run_layer(const Layer *l, Index pitch, Index count,
                                                Wanted *wanted) {
    if (count <= LANES) layer_panel(l, pitch, 1, wanted);
    else if (count <= 2 * LANES) layer_panel(l, pitch, 2, wanted);
    else layer_panel(l, pitch, BLOCK_VECTORS, wanted);
}

/* The bias of a first layer, with the part of the inputs that is constant in time. */
static void fold_constants(Layer *l, float *bias, const float *constants, Index count) {
    for (Index o = 0; o < l->outputs; o++) {
        bias[o] = l->bias[o];
        for (Index tap = 0; tap < l->taps; tap++) {
            const float *weight = l->weight + tap * l->tap_stride + l->depth * l->outputs + o;
            for (Index i = 0; i < count; i++) bias[o] += constants[i] * weight[i * l->outputs];
        }
    }
    l->bias = bias;
}

/* Describe the layers in the order in which they run. Each writes the rows after the last one's. */
static void find_layers(const Settings *s, const float *weights, Index cone, Index inputs,
                        Index outputs, float *x, Index pitch, Layer *layers) {
    const Index width = s->width;
    const float *skip = weights, *block_input = x;
    float *y = x + cone * pitch;
    weights += (inputs + 1) * width;
    for (Index i = 0; i < 2 * s->blocks; i++) {
        const Index stored = i ? width : inputs, dilation = 1 << i / 2;
        *layers++ = (Layer){weights, weights + 2 * stored * width, x,
                            i % 2 && i > 1 ? block_input : NULL, y,
                            i ? width : cone, width, 2, dilation, stored * width, width, 1,
                            RELU_THEN_ADD};
        weights += (2 * stored + 1) * width;
        if (i == 1) /* adds to the convolution's result in place */
            *layers++ = (Layer){skip, skip + inputs * width, block_input, y, y, cone, width, 1, 0,
                                0, width, 1, ADD_THEN_RELU};
        x = y, y += width * pitch;
        if (i % 2) block_input = x;
    }
    *layers = (Layer){weights, weights + outputs * width, x, NULL, y, width, outputs, 1, 0, 0, 1,
                      width, PLAIN};
}

/* One variable's samples. Its terms are `stride` apart, and `noise` is at the samples' times. */
INLINE void shape(const float *terms, Index stride, const float *noise[CROSS], float *out,
                  Index count) {
#define TERM(name) AT(terms + name * stride + j)
#define NOISE(place, shift) load_part(noise[place] + j + shift, count - j)
    Vector scales[BLOCK_VECTORS];
    /* A loop of its own lets these long chains of operations overlap. */
    UNROLLED for (Index j = 0; j < PANEL; j += LANES) {
        const Vector bounded = hyperbolic_tangent(TERM(LOG_SCALE) * (1 / LOG_RANGE));
        scales[j / LANES] = exp_minus_one(LOG_RANGE * bounded) + 1.0f;
    }
    UNROLLED for (Index j = 0; j < PANEL; j += LANES) {
        if (j >= count) break;
        const Vector n = NOISE(HERE, 0);
        Vector sum = n + TERM(SKEW) * (n * n - 1.0f);
        sum += TERM(EAST_SLOPE) * (NOISE(EAST, 0) - NOISE(WEST, 0));
        sum += TERM(SOUTH_SLOPE) * (NOISE(SOUTH, 0) - NOISE(NORTH, 0));
        sum += TERM(BEFORE) * NOISE(HERE, -1) + TERM(AFTER) * NOISE(HERE, 1);
        store_part(out + j, TERM(MEAN) + scales[j / LANES] * sum, count - j);
    }
}

/* `rows` holds int32 row numbers of `table`, whose times begin with the burn-in. The TCN reads a
   row times its factor. */
int sample(Index first, Index end, const Settings *s, const Series *weights, const Series *rows,
           const Series *constants, const Series *table, const Series *factors, const Series *out) {
    const Index variables = out->rows, cone = rows->times - CROSS * variables, width = s->width;
    const Index kept = padded(1 << (s->blocks - 1)), pitch = kept + PANEL;
    const Index count_of_layers = 2 * s->blocks + 2;
    const Index read_again = cone + (2 * s->blocks - 1) * width; /* the rows that have taps */
    const size_t bytes = (read_again + width + TERMS * variables) * pitch * sizeof(float);
    float *memory = aligned_alloc(64, (bytes + 63) / 64 * 64), biases[2][width];
    if (!memory) return 0;
    memset(memory, 0, bytes);
    float *x = memory + kept;
    Layer layers[count_of_layers];
    const float *list[(rows->times + variables) * PANEL_ENTRIES];
    for (Index center = first; center < end; center++) {
        const int32_t *row = (const int32_t *)row_of(rows, center, 0);
        find_layers(s, row_of(weights, center, 0), cone, cone + constants->times,
                    TERMS * variables, x, pitch, layers);
        for (int i = 0; i < 2; i++)
            fold_constants(layers + 2 * i, biases[i], row_of(constants, center, 0),
                           constants->times);
        for (Index time = 0, count; time < table->times; time += count) {
            count = smaller((time < s->burn_in ? s->burn_in : table->times) - time, PANEL);
            for (Index i = 0; i < cone; i++) {
                const float *source = row_of(table, 0, row[i]) + time;
                const float factor = factors->values[row[i]], limit = s->limit;
                UNROLLED for (Index j = 0; j < PANEL; j += LANES)
                    if (j < count)
                        AT(x + i * pitch + j) =
                            clamp(factor * load_part(source + j, count - j), -limit, limit);
            }
            Wanted wanted = {list, list};
            for (Index v = 0; v < variables && time >= s->burn_in; v++)
                want_panel(&wanted, out, center, v, time - s->burn_in);
            const int last = time + count == table->times;
            const int32_t *next = last && center + 1 < end ? row + rows->item_stride : row;
            for (Index k = 0; k < rows->times; k++)
                want_panel(&wanted, table, 0, next[k], last ? 0 : time + count + LANES - 1);
            for (Index i = 0; i < count_of_layers; i++) run_layer(layers + i, pitch, count, &wanted);
            for (Index v = 0; v < variables && time >= s->burn_in; v++) {
                const float *noise[CROSS];
                const Index now = time - s->lookahead;
                for (int k = 0; k < CROSS; k++)
                    noise[k] = row_of(table, 0, row[cone + k * variables + v]) + now;
                shape(layers[count_of_layers - 1].y + v * pitch, variables * pitch, noise,
                      row_of(out, center, v) + time - s->burn_in, count);
            }
            for (Index i = 0; i < read_again; i++)
                for (Index j = -kept; j < 0; j += LANES)
                    AT(x + i * pitch + j) = AT(x + i * pitch + j + count);
        }
    }
    free(memory);
    return 1;
}
