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
    Index row_stride, step_stride, window_stride; /* of the series; one of the last two is 1 */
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
    float *head, *scratch;
} Worker;

/* Consecutive (center, window) pairs that use the same weights. */
typedef struct {
    Index first, count;
    float *activations;
    int keep; /* whether a backward pass will read the activations */
} Tile;

Index window_floats(const Job *job); /* the activations of one window; whole vectors */
static Index scratch_floats(const Job *job);
static Index tile_windows(const Job *job); /* at most TILE */
static void prepare_weights(const Worker *worker);  /* after a group's weights are loaded */
static void finish_gradients(const Worker *worker); /* before its gradients are stored */
static void forward_tile(const Worker *worker, const Tile *tile);
/* With `tile->keep` the activations are there already; without, it must compute them. */
static void backward_tile(const Worker *worker, const Tile *tile);

/* Copy `count` neighboring floats of each of a center's rows, from `source` on, to
   x[float * x_stride + input]. The constants and some zeros follow, up to a whole vector. */
INLINE void gather_lanes(const Job *job, Index center, const float *source, Index count,
                         Index ahead, float *x, Index x_stride) {
    const Index cone = job->cone, inputs = job->inputs, row_stride = job->row_stride;
    const int64_t *rows = job->rows + center * cone;
    const float *constants = job->constants + center * (inputs - cone);
    for (Index i = 0; i < inputs; i += LANES) {
        Vector square[LANES];
        UNROLLED for (int k = 0; k < LANES; k++)
            if (__builtin_expect(i + k < cone, 1)) {
                const float *row = source + rows[i + k] * row_stride;
                /* The rows are too many for the hardware prefetcher. */
                __builtin_prefetch(row + ahead);
                square[k] = load_part(row, count);
            } else {
                square[k] = ZERO + (i + k < inputs ? constants[i + k - cone] : 0.0f);
            }
        transpose_square(square);
        UNROLLED for (int k = 0; k < LANES; k++)
            if (k < count) AT(x + k * x_stride + i) = square[k];
    }
}

/* Copy some pairs' inputs to x[pair * pair_stride + step * step_stride + input]. In the series,
   either the steps or the windows lie side by side. */
static void gather(const Job *job, Index first, Index pairs, float *x, Index pair_stride,
                   Index step_stride) {
    const Index steps = job->steps, windows = job->windows;
    for (Index done = 0, count; done < pairs; done += count) {
        const Index center = (first + done) / windows, window = (first + done) % windows;
        const float *source = job->series + window * job->window_stride;
        float *target = x + done * pair_stride;
        if (job->step_stride == 1) {
            count = 1;
            if (steps < LANES) gather_lanes(job, center, source, steps, 0, target, step_stride);
            else /* The last steps overlap those before them. */
                for (Index next = 0; next < steps; next += LANES) {
                    const Index step = smaller(next, steps - LANES);
                    gather_lanes(job, center, source + step, LANES, 3 * LANES,
                                 target + step * step_stride, step_stride);
                }
        } else {
            count = smaller(smaller(pairs - done, windows - window), LANES);
            for (Index step = 0; step < steps; step++)
                gather_lanes(job, center, source + step * job->step_stride, count,
                             2 * job->step_stride, target + step * step_stride, pair_stride);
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
    const Index kept = job->steps - job->burn_in, row = padded(kept);
    const float *weight = worker->weights[job->parameter_count - 2];
    const float *bias = worker->weights[job->parameter_count - 1];
    float *result = job->result + output_offset(job, pair);
    float *by_unit = worker->head, *sums = by_unit + job->width * row;
    transpose(by_unit, features, stride, kept, job->width);
    apply(sums, weight, padded(job->width), by_unit, job->outputs, job->width, row, 0);
    for (Index o = 0; o < job->outputs; o++, result += job->windows * kept)
        for (Index step = 0; step < kept; step += LANES)
            store_part(result + step, AT(sums + o * row + step) + bias[o], kept - step);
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
    const Index most = tile_windows(job);
    for (Index left = (end - first + most - 1) / most; left; left--) {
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

/* For `head_forward`: one window's features and outputs, with the steps last. */
INLINE Index head_floats(const Job *job) {
    return (job->width + job->outputs) * padded(job->steps);
}

/* The size of the `memory` that `run` needs. */
Index worker_floats(const Job *job) {
    return 2 * parameter_floats(job) + tile_windows(job) * window_floats(job) + head_floats(job) +
           scratch_floats(job);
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
    float *head = activations + tile_windows(job) * window_floats(job);
    const Worker worker = {job, weights, gradients, head, head + head_floats(job)};
    const Index together = job->shared ? end - first : 1;
    for (Index center = first; center < end; center += together) {
        load_weights(&worker, job->shared ? 0 : center);
        run_pairs(&worker, activations, center * job->windows, (center + together) * job->windows);
        if (job->gradient) store_gradients(&worker, job->shared ? part : center);
    }
}
