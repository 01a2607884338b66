/* The TCN. Windows go through one at a time, as rows of steps with channels in the vector lanes.

   Parameters come in (weight, bias) pairs: the skip, each convolution in turn, the head.

   A convolution makes two outputs from three products instead of four (Winograd's F(2, 2)).
   With inputs a, b, c a dilation apart, and taps V and W:
       a V + b W = (a - b) V + b (V + W)
       b V + c W = (c - b) W + b (V + W)
   The three terms are called early, shared and late, and two such outputs are a couple. */

#include "driver.h"

enum { EARLY, SHARED, LATE, TERMS };

/* The couples whose sums fill as many registers as a block of the matrix product does. */
#define BLOCK_COUPLES BLOCK_VECTORS
/* The couples whose operands are found at once, so that they stay in the nearest cache. */
#define RUN_COUPLES 16

INLINE Index blocks_of(const Job *job) { return (job->parameter_count - 4) / 4; }

/* The steps that are left after a block. */
INLINE Index steps_after(const Job *job, Index block) { return job->steps - (4 << block) + 2; }

INLINE Index input_floats(const Job *job) { return job->steps * padded(job->inputs); }

INLINE Index layer_floats(const Job *job) { return job->steps * padded(job->width); }

INLINE Index widest(const Job *job) {
    return padded(job->inputs > job->width ? job->inputs : job->width);
}

/* A tile's activations are each window's inputs, then each window's blocks. */
Index window_floats(const Job *job) {
    return input_floats(job) + 3 * blocks_of(job) * layer_floats(job);
}

/* A block's activations, each (step, channel). */
typedef struct {
    float *inner, *outer, *result;
} Block;

INLINE Block block_of(const Job *job, const Tile *tile, Index window, Index block) {
    /* Windows that are not kept take turns in one place, which stays in the cache. */
    const Index blocks_before = (tile->keep ? window * blocks_of(job) : 0) + block;
    const Index layer = layer_floats(job);
    float *inner = tile->activations + tile->count * input_floats(job) + 3 * blocks_before * layer;
    return (Block){inner, inner + layer, inner + 2 * layer};
}

/* Scratch memory is SHEETS arrays of steps, then MATRICES matrices for each convolution. */
enum { OPERANDS = 0, PRODUCTS = TERMS, D_STREAM = 2 * TERMS, D_INNER, SHEETS };
enum { TRANSPOSED = 0, TAP_SUM = TERMS, D_TAP_SUM, MATRICES };

INLINE Index sheet_floats(const Job *job) { return job->steps * widest(job); }

INLINE Index matrix_floats(const Job *job) { return widest(job) * padded(job->width); }

static Index scratch_floats(const Job *job) {
    return SHEETS * sheet_floats(job) + 2 * blocks_of(job) * MATRICES * matrix_floats(job);
}

/* Windows are gathered together only if they lie side by side. A single one stays in the cache. */
static Index tile_windows(const Job *job) { return job->step_stride == 1 ? 1 : TILE; }

INLINE float *sheet(const Worker *worker, Index index) {
    return worker->scratch + index * sheet_floats(worker->job);
}

typedef struct {
    Index depth, x_row, width;      /* input channels, those padded, and padded output channels */
    Index dilation, steps, couples; /* steps and couples of the output */
    float *bias, *d_bias, *weight[TERMS], *d_weight[TERMS], *transposed[TERMS];
    float *operands[TERMS], *products[TERMS];
} Convolution;

static Convolution convolution_of(const Worker *worker, Index index) {
    const Job *job = worker->job;
    const Index depth = index ? job->width : job->inputs, width = padded(job->width);
    const Index dilation = 1 << index / 2, matrix = matrix_floats(job);
    const Index steps = steps_after(job, index / 2) + (index % 2 ? 0 : dilation);
    float *own = sheet(worker, SHEETS) + index * MATRICES * matrix;
    float *taps = worker->weights[2 + 2 * index], *d_taps = worker->gradients[2 + 2 * index];
    Convolution c = {
        depth, padded(depth), width, dilation, steps,
        .couples = steps / (2 * dilation) * dilation + smaller(steps % (2 * dilation), dilation),
        .bias = worker->weights[3 + 2 * index],
        .d_bias = worker->gradients[3 + 2 * index],
        .weight = {taps, own + TAP_SUM * matrix, taps + depth * width},
        .d_weight = {d_taps, own + D_TAP_SUM * matrix, d_taps + depth * width},
    };
    for (int term = 0; term < TERMS; term++) {
        c.transposed[term] = own + (TRANSPOSED + term) * matrix;
        c.operands[term] = sheet(worker, OPERANDS + term);
        c.products[term] = sheet(worker, PRODUCTS + term);
    }
    return c;
}

/* A couple's first step. Runs of first and of second steps alternate, each a dilation long. */
INLINE Index first_step(Convolution c, Index couple) { return couple + (couple & -c.dilation); }

/* At the end of a window, a couple may lack its second step. */
INLINE int has_second(Convolution c, Index couple) {
    return first_step(c, couple) + c.dilation < c.steps;
}

static void prepare_weights(const Worker *worker) {
    for (Index index = 0; index < 2 * blocks_of(worker->job); index++) {
        const Convolution c = convolution_of(worker, index);
        for (Index i = 0; i < c.depth * c.width; i += LANES)
            AT(c.weight[SHARED] + i) = AT(c.weight[EARLY] + i) + AT(c.weight[LATE] + i);
        if (!index || !worker->job->gradient) continue;
        transpose(c.transposed[EARLY], c.weight[EARLY], c.width, c.depth, c.depth);
        transpose(c.transposed[LATE], c.weight[LATE], c.width, c.depth, c.depth);
        for (Index i = 0; i < c.depth * c.width; i += LANES)
            AT(c.transposed[SHARED] + i) = AT(c.transposed[EARLY] + i) + AT(c.transposed[LATE] + i);
    }
}

static void finish_gradients(const Worker *worker) {
    for (Index index = 0; index < 2 * blocks_of(worker->job); index++) {
        const Convolution c = convolution_of(worker, index);
        for (Index i = 0; i < c.depth * c.width; i += LANES) {
            AT(c.d_weight[EARLY] + i) += AT(c.d_weight[SHARED] + i);
            AT(c.d_weight[LATE] + i) += AT(c.d_weight[SHARED] + i);
            AT(c.d_weight[SHARED] + i) = ZERO;
        }
    }
}

/* Fill the operands' first rows, for the couples from `first` up to `end`. */
INLINE void find_operands(Convolution c, const float *x, Index first, Index end) {
    const Index apart = c.dilation * c.x_row;
    for (Index couple = first; couple < end; couple++) {
        const float *a = x + first_step(c, couple) * c.x_row, *b = a + apart;
        const float *last = has_second(c, couple) ? b + apart : b;
        for (Index j = 0, i = (couple - first) * c.x_row; j < c.x_row; j += LANES, i += LANES) {
            Vector middle = AT(b + j);
            AT(c.operands[EARLY] + i) = AT(a + j) - middle;
            AT(c.operands[SHARED] + i) = middle;
            AT(c.operands[LATE] + i) = AT(last + j) - middle;
        }
    }
}

/* Some couples' outputs at some vectors of channels. All three terms are summed in registers. */
INLINE void convolve_block(const Convolution *c, float *y, Index first, Index column, int couples,
                           int vectors) {
    const Index width = c->width, x_row = c->x_row;
    Vector sums[TERMS][BLOCK_COUPLES][2];
    UNROLLED for (int i = 0; i < couples; i++)
        UNROLLED for (int j = 0; j < vectors; j++) {
            sums[EARLY][i][j] = sums[LATE][i][j] = ZERO;
            sums[SHARED][i][j] = AT(c->bias + column + j * LANES);
        }
    for (Index k = 0; k < c->depth; k++)
        UNROLLED for (int term = 0; term < TERMS; term++) {
            const float *operand = c->operands[term] + first % RUN_COUPLES * x_row + k;
            Vector weight[2];
            UNROLLED for (int j = 0; j < vectors; j++)
                weight[j] = load_once(c->weight[term] + k * width + column + j * LANES);
            UNROLLED for (int i = 0; i < couples; i++)
                UNROLLED for (int j = 0; j < vectors; j++)
                    sums[term][i][j] += operand[i * x_row] * weight[j];
        }
    UNROLLED for (int i = 0; i < couples; i++) {
        float *early = y + first_step(*c, first + i) * width + column;
        float *late = early + c->dilation * width;
        UNROLLED for (int j = 0; j < vectors; j++) {
            AT(early + j * LANES) = relu(sums[SHARED][i][j] + sums[EARLY][i][j]);
            if (has_second(*c, first + i))
                AT(late + j * LANES) = relu(sums[SHARED][i][j] + sums[LATE][i][j]);
        }
    }
}

INLINE void convolve_panel(const Convolution *c, float *y, Index first, Index end, Index column,
                           int vectors) {
    for (; first + BLOCK_COUPLES <= end; first += BLOCK_COUPLES)
        convolve_block(c, y, first, column, BLOCK_COUPLES, vectors);
    for (; first + 2 <= end; first += 2) convolve_block(c, y, first, column, 2, vectors);
    if (first < end) convolve_block(c, y, first, column, 1, vectors);
}

/* y = relu(convolution(x)) */
static void convolve(const Worker *worker, Index index, const float *x, float *y) {
    const Convolution c = convolution_of(worker, index);
    for (Index first = 0; first < c.couples; first += RUN_COUPLES) {
        const Index end = smaller(first + RUN_COUPLES, c.couples);
        find_operands(c, x, first, end);
        Index column = 0;
        for (; column + 2 * LANES <= c.width; column += 2 * LANES)
            convolve_panel(&c, y, first, end, column, 2);
        if (column < c.width) convolve_panel(&c, y, first, end, column, 1);
    }
}

/* Add to the gradients of a convolution's parameters and, except for the first, to d_x. */
static void convolve_back(const Worker *worker, Index index, const float *x, const float *y,
                          const float *d_y, float *d_x) {
    const Convolution c = convolution_of(worker, index);
    const Index apart = c.dilation * c.width;
    for (Index j = 0; j < c.width; j += LANES) {
        Vector sum = ZERO;
        for (Index couple = 0, i = j; couple < c.couples; couple++, i += c.width) {
            const Index at = first_step(c, couple) * c.width + j;
            Vector early = relu_gradient(AT(d_y + at), AT(y + at)), late = ZERO;
            if (has_second(c, couple))
                late = relu_gradient(AT(d_y + at + apart), AT(y + at + apart));
            AT(c.products[EARLY] + i) = early;
            AT(c.products[SHARED] + i) = early + late;
            AT(c.products[LATE] + i) = late;
            sum += early + late;
        }
        AT(c.d_bias + j) += sum;
    }
    find_operands(c, x, 0, c.couples);
    for (int term = 0; term < TERMS; term++) {
        add_outer_products(c.d_weight[term], c.operands[term], c.x_row, c.products[term],
                           c.couples, c.depth, c.width);
        /* From here on the operands' memory holds their gradients. */
        if (index)
            apply(c.operands[term], c.products[term], c.width, c.transposed[term], c.couples,
                  c.depth, c.width, 0);
    }
    if (!index) return;
    for (Index couple = 0; couple < c.couples; couple++) {
        float *d_a = d_x + first_step(c, couple) * c.width;
        for (Index j = 0, i = couple * c.width; j < c.width; j += LANES, i += LANES) {
            Vector early = AT(c.operands[EARLY] + i), late = AT(c.operands[LATE] + i);
            AT(d_a + j) += early;
            AT(d_a + apart + j) += AT(c.operands[SHARED] + i) - early - late;
            if (has_second(c, couple)) AT(d_a + 2 * apart + j) += late;
        }
    }
}

static void run_blocks(const Worker *worker, const Tile *tile, Index window, const float *x) {
    const Job *job = worker->job;
    const Index width = padded(job->width), x_row = padded(job->inputs);
    const float *bias = worker->weights[1];
    for (Index block = 0; block < blocks_of(job); block++) {
        const Block b = block_of(job, tile, window, block);
        const Index steps = steps_after(job, block);
        convolve(worker, 2 * block, x, b.inner);
        convolve(worker, 2 * block + 1, b.inner, b.outer);
        if (block) {
            const float *skip = x + (2 << block) * width;
            for (Index i = 0; i < steps * width; i += LANES)
                AT(b.result + i) = AT(b.outer + i) + AT(skip + i);
        } else {
            apply(b.result, x + 2 * x_row, x_row, worker->weights[0], steps, job->inputs, width, 0);
            for (Index row = 0; row < steps * width; row += width)
                for (Index j = 0, i = row; j < width; j += LANES, i += LANES)
                    AT(b.result + i) = relu(AT(b.result + i) + AT(bias + j) + AT(b.outer + i));
        }
        x = b.result;
    }
}

static void forward_tile(const Worker *worker, const Tile *tile) {
    const Job *job = worker->job;
    gather(job, tile->first, tile->count, tile->activations, input_floats(job),
           padded(job->inputs));
    for (Index w = 0; w < tile->count; w++) {
        run_blocks(worker, tile, w, tile->activations + w * input_floats(job));
        head_forward(worker, tile->first + w, block_of(job, tile, w, blocks_of(job) - 1).result,
                     padded(job->width));
    }
}

/* Take d_result through the first block's last ReLU, and on to the skip's parameters. */
static void skip_back(const Worker *worker, const float *x, const float *result, float *d_result) {
    const Job *job = worker->job;
    const Index width = padded(job->width), x_row = padded(job->inputs);
    const Index steps = steps_after(job, 0);
    for (Index j = 0; j < width; j += LANES) {
        Vector sum = ZERO;
        for (Index i = j; i < steps * width; i += width)
            sum += AT(d_result + i) = relu_gradient(AT(d_result + i), AT(result + i));
        AT(worker->gradients[1] + j) += sum;
    }
    add_outer_products(worker->gradients[0], x + 2 * x_row, x_row, d_result, steps, job->inputs,
                       width);
}

static void backward_tile(const Worker *worker, const Tile *tile) {
    const Job *job = worker->job;
    const Index width = padded(job->width), last = blocks_of(job) - 1;
    float *d_stream = sheet(worker, D_STREAM), *d_inner = sheet(worker, D_INNER);
    if (!tile->keep)
        gather(job, tile->first, tile->count, tile->activations, input_floats(job),
               padded(job->inputs));
    for (Index w = 0; w < tile->count; w++) {
        const float *x = tile->activations + w * input_floats(job);
        if (!tile->keep) run_blocks(worker, tile, w, x);
        /* All blocks' results end at the same step, so their gradients can share one array that
           grows towards earlier steps, and an identity skip needs no work. */
        float *d_result = d_stream + job->burn_in * width;
        memset(d_stream, 0, job->burn_in * width * sizeof(float));
        head_backward(worker, tile->first + w, block_of(job, tile, w, last).result, width,
                      d_result, width);
        for (Index block = last; block >= 0; block--) {
            const Block b = block_of(job, tile, w, block);
            const float *input = block ? block_of(job, tile, w, block - 1).result : x;
            if (!block) skip_back(worker, x, b.result, d_result);
            memset(d_inner, 0, layer_floats(job) * sizeof(float));
            convolve_back(worker, 2 * block + 1, b.inner, b.outer, d_result, d_inner);
            d_result -= (2 << block) * width;
            convolve_back(worker, 2 * block, input, b.inner, d_inner, d_result);
        }
    }
}
