/* The TCN. Windows go through one at a time, as rows of steps with channels in the vector lanes.

   Parameters come in (weight, bias) pairs: the skip, each convolution in turn, the head. */

#include "driver.h"

INLINE Index blocks_of(const Job *job) { return (job->parameter_count - 4) / 4; }

/* The steps that are left at the start of a block. */
INLINE Index steps_at(const Job *job, Index block) { return job->steps - 2 * ((1 << block) - 1); }

INLINE Index input_floats(const Job *job) { return job->steps * padded(job->inputs); }

/* A block's three layers of activations, each (step, channel). */
typedef struct {
    float *inner, *outer, *result;
} Block;

INLINE Block block_of(const Job *job, float *layers, Index block) {
    const Index layer = job->steps * padded(job->width);
    float *inner = layers + 3 * block * layer;
    return (Block){inner, inner + layer, inner + 2 * layer};
}

Index window_floats(const Job *job) {
    return input_floats(job) + 3 * blocks_of(job) * job->steps * padded(job->width);
}

static Index scratch_floats(const Job *job) {
    return (4 * blocks_of(job) * job->width + 3 * job->steps) * padded(job->width);
}

INLINE float *transposed(const Worker *worker, Index conv, Index tap) {
    return worker->scratch + (2 * conv + tap) * worker->job->width * padded(worker->job->width);
}

static void prepare_weights(const Worker *worker) {
    const Job *job = worker->job;
    if (!job->gradient) return;
    for (Index conv = 1; conv < 2 * blocks_of(job); conv++)
        for (Index tap = 0; tap < 2; tap++)
            transpose(transposed(worker, conv, tap),
                      worker->weights[2 + 2 * conv] + tap * job->width * padded(job->width),
                      job->width, job->width);
}

static void convolve(const Worker *worker, Index conv, const float *x, float *y, Index steps) {
    const Job *job = worker->job;
    const Index depth = conv ? job->width : job->inputs, x_row = padded(depth);
    const Index width = padded(job->width), dilation = 1 << conv / 2;
    const float *weight = worker->weights[2 + 2 * conv], *bias = worker->weights[3 + 2 * conv];
    apply(y, x, x_row, weight, steps, depth, width, 0);
    apply(y, x + dilation * x_row, x_row, weight + depth * width, steps, depth, width, 1);
    for (Index t = 0; t < steps; t++)
        for (Index j = 0; j < width; j += LANES)
            AT(y + t * width + j) = relu(AT(y + t * width + j) + AT(bias + j));
}

static const float *run_blocks(const Worker *worker, const float *x, float *layers) {
    const Job *job = worker->job;
    const Index width = padded(job->width);
    for (Index block = 0; block < blocks_of(job); block++) {
        const Block b = block_of(job, layers, block);
        const Index dilation = 1 << block, steps = steps_at(job, block + 1);
        convolve(worker, 2 * block, x, b.inner, steps + dilation);
        convolve(worker, 2 * block + 1, b.inner, b.outer, steps);
        if (block) {
            for (Index i = 0; i < steps * width; i += LANES)
                AT(b.result + i) = AT(b.outer + i) + AT(x + 2 * dilation * width + i);
        } else {
            const Index x_row = padded(job->inputs);
            apply(b.result, x + 2 * x_row, x_row, worker->weights[0], steps, job->inputs, width, 0);
            for (Index i = 0; i < steps * width; i += width)
                for (Index j = 0; j < width; j += LANES)
                    AT(b.result + i + j) = relu(AT(b.result + i + j) + AT(worker->weights[1] + j) +
                                                AT(b.outer + i + j));
        }
        x = b.result;
    }
    return x;
}

INLINE float *layers_of(const Job *job, const Tile *tile, Index window) {
    const Index own = tile->keep ? window * (window_floats(job) - input_floats(job)) : 0;
    return tile->activations + tile->count * input_floats(job) + own;
}

static void forward_tile(const Worker *worker, const Tile *tile) {
    const Job *job = worker->job;
    gather(job, tile, tile->activations, input_floats(job), padded(job->inputs));
    for (Index w = 0; w < tile->count; w++) {
        const float *x = tile->activations + w * input_floats(job);
        const float *features = run_blocks(worker, x, layers_of(job, tile, w));
        head_forward(worker, tile->first + w, features, padded(job->width));
    }
}

static void through_relu(float *target, const float *d_y, const float *y, float *d_bias,
                         Index steps, Index width) {
    for (Index j = 0; j < width; j += LANES) {
        Vector sum = ZERO;
        for (Index i = j; i < steps * width; i += width) {
            Vector passed = relu_gradient(AT(d_y + i), AT(y + i));
            AT(target + i) = passed;
            sum += passed;
        }
        AT(d_bias + j) += sum;
    }
}

static void convolve_back(const Worker *worker, Index conv, const float *x, const float *y,
                          const float *d_y, float *d_x, Index steps) {
    const Job *job = worker->job;
    const Index depth = conv ? job->width : job->inputs, x_row = padded(depth);
    const Index width = padded(job->width), dilation = 1 << conv / 2;
    float *passed = transposed(worker, 2 * blocks_of(job), 0) + 2 * job->steps * width;
    through_relu(passed, d_y, y, worker->gradients[3 + 2 * conv], steps, width);
    for (Index tap = 0; tap < 2; tap++) {
        add_outer_products(worker->gradients[2 + 2 * conv] + tap * depth * width,
                           x + tap * dilation * x_row, x_row, passed, steps, depth, width);
        if (conv)
            apply(d_x + tap * dilation * width, passed, width, transposed(worker, conv, tap), steps,
                  depth, width, 1);
    }
}

static void backward_tile(const Worker *worker, const Tile *tile) {
    const Job *job = worker->job;
    const Index width = padded(job->width), x_row = padded(job->inputs), blocks = blocks_of(job);
    float *d_stream = transposed(worker, 2 * blocks, 0), *d_inner = d_stream + job->steps * width;
    if (!tile->keep) gather(job, tile, tile->activations, input_floats(job), x_row);
    for (Index w = 0; w < tile->count; w++) {
        const float *x = tile->activations + w * input_floats(job);
        float *layers = layers_of(job, tile, w), *d_result = d_stream + job->burn_in * width;
        if (!tile->keep) run_blocks(worker, x, layers);
        memset(d_stream, 0, job->burn_in * width * sizeof(float));
        head_backward(worker, tile->first + w, block_of(job, layers, blocks - 1).result, width,
                      d_result, width);
        for (Index block = blocks - 1; block >= 0; block--) {
            const Block b = block_of(job, layers, block);
            const Index dilation = 1 << block, steps = steps_at(job, block + 1);
            if (!block) {
                through_relu(d_result, d_result, b.result, worker->gradients[1], steps, width);
                add_outer_products(worker->gradients[0], x + 2 * x_row, x_row, d_result, steps,
                                   job->inputs, width);
            }
            memset(d_inner, 0, (steps + dilation) * width * sizeof(float));
            convolve_back(worker, 2 * block + 1, b.inner, b.outer, d_result, d_inner, steps);
            d_result -= 2 * dilation * width;
            convolve_back(worker, 2 * block, block ? block_of(job, layers, block - 1).result : x,
                          b.inner, d_inner, d_result, steps + dilation);
        }
    }
}
