/* The loop over centers and windows, the gather and the last layer, for either network.

   A network's file includes this one and defines the functions declared below. */

#include "product.h"

/* Windows in a tile. Sixteen fill a cache line of the series; eight measured slower. */
#define TILE 16

/* A tensor (group, rows, columns), and where its gradient goes. compiled.py mirrors it. */
typedef struct {
    const float *values;
    float *gradient;
    Index rows, columns;
} Parameter;

/* One forward or backward call. compiled.py mirrors it. */
typedef struct {
    Index inputs, outputs, width, burn_in, steps, windows, cone, shared, parameter_count, taped;
    const Parameter *parameters; /* the last two are the head's weight and bias */
    const float *series;         /* (row, step, window) */
    const int64_t *rows;         /* (center, cone) */
    const float *constants;      /* (center, inputs - cone) */
    float *result;               /* (center, output, window, kept step); NULL in a backward call */
    const float *gradient;       /* the same shape; NULL in a forward call */
    float *tape;                 /* activations of the first `taped` (center, window) pairs */
} Job;

/* One thread's memory. Each row of a parameter is padded with zeros to whole vectors. */
typedef struct {
    const Job *job;
    float **weights, **gradients;
    float *scratch;
} Worker;

/* Consecutive (center, window) pairs that use the same weights. */
typedef struct {
    Index first, count;
    float *activations;
    int keep; /* whether a backward pass will read the activations */
} Tile;

Index window_floats(const Job *job); /* the activations of one window; whole vectors */
static Index scratch_floats(const Job *job);
static void prepare_weights(const Worker *worker);  /* after a group's weights are loaded */
static void finish_gradients(const Worker *worker); /* before its gradients are stored */
static void forward_tile(const Worker *worker, const Tile *tile);
/* With `tile->keep` the activations are there already; without, it must compute them. */
static void backward_tile(const Worker *worker, const Tile *tile);

/* Copy a tile's inputs to x[window * window_stride + step * step_stride + input]. */
static void gather(const Job *job, const Tile *tile, float *x, Index window_stride,
                   Index step_stride) {
    const Index steps = job->steps, windows = job->windows, cone = job->cone;
    const Index constant_count = job->inputs - cone;
    for (Index done = 0, count; done < tile->count; done += count) {
        const Index center = (tile->first + done) / windows, first = (tile->first + done) % windows;
        const int64_t *rows = job->rows + center * cone;
        const float *constants = job->constants + center * constant_count;
        count = smaller(tile->count - done, windows - first);
        for (Index step = 0; step < steps; step++) {
            float *target = x + done * window_stride + step * step_stride;
            const float *source = job->series + step * windows + first;
            const Index ahead = smaller(2, steps - 1 - step) * windows;
            Index i = 0;
            for (; i + 4 <= cone; i += 4) {
                const float *row[4];
                UNROLLED for (int k = 0; k < 4; k++) {
                    row[k] = source + rows[i + k] * steps * windows;
                    /* With many windows, steps are too far apart for the hardware prefetcher. */
                    __builtin_prefetch(row[k] + ahead);
                    __builtin_prefetch(row[k] + ahead + count - 1);
                }
                for (Index w = 0; w < count; w++) {
                    Four values = {row[0][w], row[1][w], row[2][w], row[3][w]};
                    memcpy(target + w * window_stride + i, &values, sizeof values);
                }
            }
            for (; i < cone; i++)
                for (Index w = 0; w < count; w++)
                    target[w * window_stride + i] = source[rows[i] * steps * windows + w];
            for (; i < job->inputs; i++)
                for (Index w = 0; w < count; w++)
                    target[w * window_stride + i] = constants[i - cone];
        }
    }
}

/* Where a pair's first output starts, in the result or its gradient. */
INLINE Index output_offset(const Job *job, Index pair) {
    const Index center = pair / job->windows, window = pair % job->windows;
    return (center * job->outputs * job->windows + window) * (job->steps - job->burn_in);
}

/* Write one pair's outputs from the features of its kept steps, which are `stride` apart. */
static void head_forward(const Worker *worker, Index pair, const float *features, Index stride) {
    const Job *job = worker->job;
    const Index kept = job->steps - job->burn_in, width = padded(job->width);
    const float *weight = worker->weights[job->parameter_count - 2];
    const float *bias = worker->weights[job->parameter_count - 1];
    float *result = job->result + output_offset(job, pair);
    for (Index o = 0; o < job->outputs; o++, weight += width, result += job->windows * kept)
        for (Index step = 0; step < kept; step++) {
            Vector sum = ZERO;
            for (Index j = 0; j < width; j += LANES)
                sum += AT(weight + j) * AT(features + step * stride + j);
            result[step] = sum_lanes(sum) + bias[o];
        }
}

/* Add one pair's part of the head's gradient, and write the features' gradient. */
static void head_backward(const Worker *worker, Index pair, const float *features, Index stride,
                          float *d_features, Index d_stride) {
    const Job *job = worker->job;
    const Index kept = job->steps - job->burn_in, width = padded(job->width);
    const Index head = job->parameter_count - 2, output_stride = job->windows * kept;
    const float *gradient = job->gradient + output_offset(job, pair);
    multiply(&(Product){kept, job->outputs, width, gradient, 1, output_stride,
                        worker->weights[head], width, d_features, d_stride, 0});
    multiply(&(Product){job->outputs, kept, width, gradient, output_stride, 1, features, stride,
                        worker->gradients[head], width, 1});
    for (Index o = 0; o < job->outputs; o++) {
        float sum = 0;
        for (Index step = 0; step < kept; step++) sum += gradient[o * output_stride + step];
        worker->gradients[head + 1][o] += sum;
    }
}

static void load_weights(const Worker *worker, Index group) {
    for (Index i = 0; i < worker->job->parameter_count; i++) {
        const Parameter *p = worker->job->parameters + i;
        for (Index row = 0; row < p->rows; row++)
            memcpy(worker->weights[i] + row * padded(p->columns),
                   p->values + (group * p->rows + row) * p->columns, p->columns * sizeof(float));
    }
    prepare_weights(worker);
}

/* Hand over the summed gradients, and clear them for the next group. */
static void store_gradients(const Worker *worker, Index group) {
    finish_gradients(worker);
    for (Index i = 0; i < worker->job->parameter_count; i++) {
        const Parameter *p = worker->job->parameters + i;
        for (Index row = 0; row < p->rows; row++)
            memcpy(p->gradient + (group * p->rows + row) * p->columns,
                   worker->gradients[i] + row * padded(p->columns), p->columns * sizeof(float));
        memset(worker->gradients[i], 0, p->rows * padded(p->columns) * sizeof(float));
    }
}

static void run_pairs(const Worker *worker, float *activations, Index first, Index end) {
    const Job *job = worker->job;
    for (Index left = (end - first + TILE - 1) / TILE; left; left--) {
        Tile tile = {first, (end - first + left - 1) / left, activations, 0};
        if (first + tile.count <= job->taped) {
            tile.activations = job->tape + first * window_floats(job);
            tile.keep = 1;
        }
        (job->gradient ? backward_tile : forward_tile)(worker, &tile);
        first += tile.count;
    }
}

static Index parameter_floats(const Job *job) {
    Index total = 0;
    for (Index i = 0; i < job->parameter_count; i++)
        total += job->parameters[i].rows * padded(job->parameters[i].columns);
    return total;
}

/* The size of the `memory` that `run` needs. */
Index worker_floats(const Job *job) {
    return 2 * parameter_floats(job) + TILE * window_floats(job) + scratch_floats(job);
}

/* Run the centers from `first` up to `end`. With shared weights, their summed gradient goes to
   group `part`. `memory` starts as zeros, and can serve the job's later calls as it is left. */
void run(const Job *job, float *memory, Index first, Index end, Index part) {
    float *weights[job->parameter_count], *gradients[job->parameter_count];
    const Index size = parameter_floats(job);
    for (Index i = 0, offset = 0; i < job->parameter_count; i++) {
        weights[i] = memory + offset;
        gradients[i] = memory + size + offset;
        offset += job->parameters[i].rows * padded(job->parameters[i].columns);
    }
    float *activations = memory + 2 * size;
    const Worker worker = {job, weights, gradients, activations + TILE * window_floats(job)};
    const Index together = job->shared ? end - first : 1;
    for (Index center = first; center < end; center += together) {
        load_weights(&worker, job->shared ? 0 : center);
        run_pairs(&worker, activations, center * job->windows, (center + together) * job->windows);
        if (job->gradient) store_gradients(&worker, job->shared ? part : center);
    }
}
