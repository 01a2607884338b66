/* The LSTM. A tile's windows advance together, with the units of each in the vector lanes.

   The first three parameters (input weight, bias, recurrent weight) lie in memory as one matrix,
   so a step's gates are one product with a row of operands: the inputs, a one, and the state.

   The four gates are not padded one by one, which would cost products. So a gate's last vector
   runs over into the next gate, and the lanes past `hidden` carry bounded values of no meaning,
   which no product reads and the head multiplies by zero. */

#include "driver.h"

/* Rows of gate gradients collected before they go into the weights' gradient. */
#define PENDING_ROWS 64

/* What the backward pass needs of one step, each a padded row of units. */
enum { ENTER, FORGET, CANDIDATE, LEAVE, CELL, RECORD_ROWS };

typedef struct {
    Index hidden, units;           /* the hidden size, and the same padded */
    Index state_start, depth;      /* in a row of operands: where the state starts, and ends */
    Index operand_row, record_row; /* floats for one step of one window */
    Index gates, gate_row;         /* the padded number of gates, and that with room to run over */
} Sizes;

INLINE Sizes sizes_of(const Job *job) {
    const Index hidden = job->width, units = padded(hidden), start = job->inputs + 1;
    return (Sizes){hidden, units, start, start + hidden, padded(start + units),
                   RECORD_ROWS * units, padded(4 * hidden), padded(3 * hidden + units)};
}

Index window_floats(const Job *job) {
    const Sizes s = sizes_of(job);
    return (job->steps + 1) * (s.operand_row + s.record_row);
}

/* `recurrent` is the transposed recurrent weight, and `d_states` is (step, window, unit). */
typedef struct {
    float *gates, *recurrent, *d_gates, *d_cells, *d_states;
} Scratch;

INLINE Scratch scratch_of(const Job *job, float *memory) {
    const Sizes s = sizes_of(job);
    Scratch scratch = {.gates = memory};
    scratch.recurrent = scratch.gates + TILE * s.gate_row;
    scratch.d_gates = scratch.recurrent + 4 * s.hidden * s.units;
    scratch.d_cells = scratch.d_gates + PENDING_ROWS * s.gate_row;
    scratch.d_states = scratch.d_cells + TILE * s.units;
    return scratch;
}

static Index scratch_floats(const Job *job) {
    const Sizes s = sizes_of(job);
    return (TILE + PENDING_ROWS) * s.gate_row + (4 * s.hidden + TILE * (job->steps + 1)) * s.units;
}

static Index tile_windows(const Job *job) { return (void)job, TILE; }

static void prepare_weights(const Worker *worker) {
    const Job *job = worker->job;
    if (job->gradient)
        transpose(scratch_of(job, worker->scratch).recurrent, worker->weights[2],
                  padded(4 * job->width), job->width, 4 * job->width);
}

/* The products leave the gradients in the parameters' own layout. */
static void finish_gradients(const Worker *worker) { (void)worker; }

/* Activations are operands (step + 1, window, operand), then records (step + 1, window, record).
   Step t reads the state and the cell at index t, and writes those at index t + 1. Without
   `keep`, each step overwrites the first records. */
static void run_steps(const Worker *worker, const Tile *tile, int keep) {
    const Job *job = worker->job;
    const Sizes s = sizes_of(job);
    const Index count = tile->count, advance = keep ? count * s.record_row : 0;
    float *gates = scratch_of(job, worker->scratch).gates;
    float *operands = tile->activations;
    float *records = operands + (job->steps + 1) * count * s.operand_row;

    gather(job, tile->first, count, operands, s.operand_row, count * s.operand_row);
    for (Index w = 0; w < count; w++) {
        memset(operands + w * s.operand_row + s.state_start, 0, s.units * sizeof(float));
        memset(records + w * s.record_row + CELL * s.units, 0, s.units * sizeof(float));
    }
    for (Index step = 0; step < job->steps; step++) {
        for (Index w = 0; w < count; w++) operands[w * s.operand_row + job->inputs] = 1;
        multiply(&(Product){count, s.depth, s.gates, operands, s.operand_row, 1,
                            worker->weights[0], s.gates, gates, s.gate_row, 0});
        operands += count * s.operand_row;
        for (Index w = 0; w < count; w++)
            for (Index j = 0; j < s.units; j += LANES) {
                const float *gate = gates + w * s.gate_row + j;
                float *before = records + w * s.record_row + j, *record = before + advance;
                Vector enter = sigmoid(AT(gate + ENTER * s.hidden));
                Vector forget = sigmoid(AT(gate + FORGET * s.hidden));
                Vector candidate = hyperbolic_tangent(AT(gate + CANDIDATE * s.hidden));
                AT(record + LEAVE * s.units) = sigmoid(AT(gate + LEAVE * s.hidden));
                AT(record + CELL * s.units) =
                    forget * AT(before + CELL * s.units) + enter * candidate;
                AT(record + ENTER * s.units) = enter;
                AT(record + FORGET * s.units) = forget;
                AT(record + CANDIDATE * s.units) = candidate;
            }
        records += advance;
        /* A loop of its own keeps the chains of dependent operations short. */
        for (Index w = 0; w < count; w++)
            for (Index j = 0; j < s.units; j += LANES) {
                const float *record = records + w * s.record_row + j;
                AT(operands + w * s.operand_row + s.state_start + j) =
                    AT(record + LEAVE * s.units) * hyperbolic_tangent(AT(record + CELL * s.units));
            }
    }
}

/* A window's state at its first kept step. */
INLINE const float *kept_states(const Job *job, const Tile *tile, Index window) {
    const Sizes s = sizes_of(job);
    const Index row = (job->burn_in + 1) * tile->count + window;
    return tile->activations + row * s.operand_row + s.state_start;
}

static void forward_tile(const Worker *worker, const Tile *tile) {
    const Index stride = tile->count * sizes_of(worker->job).operand_row;
    run_steps(worker, tile, tile->keep);
    for (Index w = 0; w < tile->count; w++)
        head_forward(worker, tile->first + w, kept_states(worker->job, tile, w), stride);
}

/* One step of one window: write the gates' gradient, and carry the cell's one step back. */
INLINE void step_back(Sizes s, const float *record, const float *before, const float *d_state,
                      float *d_cell, float *d_gate) {
    /* Downwards, so that what a gate's last vector spills into the next gate is overwritten. */
    for (Index j = s.units - LANES; j >= 0; j -= LANES) {
        Vector enter = AT(record + ENTER * s.units + j), forget = AT(record + FORGET * s.units + j);
        Vector candidate = AT(record + CANDIDATE * s.units + j);
        Vector leave = AT(record + LEAVE * s.units + j);
        Vector squashed = hyperbolic_tangent(AT(record + CELL * s.units + j));
        Vector passed = AT(d_state + j) * leave;
        Vector total = AT(d_cell + j) + passed * (1.0f - squashed * squashed);
        Vector entered = total * enter, carried = total * forget;
        AT(d_cell + j) = carried;
        AT(d_gate + ENTER * s.hidden + j) = entered * candidate * (1.0f - enter);
        AT(d_gate + FORGET * s.hidden + j) =
            carried * AT(before + CELL * s.units + j) * (1.0f - forget);
        AT(d_gate + CANDIDATE * s.hidden + j) = entered * (1.0f - candidate * candidate);
        AT(d_gate + LEAVE * s.hidden + j) = passed * squashed * (1.0f - leave);
    }
}

static void backward_tile(const Worker *worker, const Tile *tile) {
    const Job *job = worker->job;
    const Sizes s = sizes_of(job);
    const Scratch scratch = scratch_of(job, worker->scratch);
    const Index count = tile->count, run = PENDING_ROWS / count, state_step = count * s.units;
    const float *operands = tile->activations;
    const float *records = operands + (job->steps + 1) * count * s.operand_row;

    if (!tile->keep) run_steps(worker, tile, 1);
    memset(scratch.d_cells, 0, state_step * sizeof(float));
    memset(scratch.d_states, 0, job->burn_in * state_step * sizeof(float));
    for (Index w = 0; w < count; w++)
        head_backward(worker, tile->first + w, kept_states(job, tile, w), count * s.operand_row,
                      scratch.d_states + job->burn_in * state_step + w * s.units, state_step);
    for (Index step = job->steps - 1; step >= 0; step--) {
        float *d_gates = scratch.d_gates + step % run * count * s.gate_row;
        float *d_states = scratch.d_states + step * state_step;
        for (Index w = 0; w < count; w++) {
            const float *before = records + (step * count + w) * s.record_row;
            /* The CPU does not prefetch backwards by itself. This measured 14% faster. */
            if (step) prefetch(before - count * s.record_row, s.record_row);
            prefetch(operands + (step * count + w) * s.operand_row, s.operand_row);
            step_back(s, before + count * s.record_row, before, d_states + w * s.units,
                      scratch.d_cells + w * s.units, d_gates + w * s.gate_row);
        }
        if (step)
            apply(d_states - state_step, d_gates, s.gate_row, scratch.recurrent, count,
                  4 * s.hidden, s.units, 1);
        if (step % run == 0)
            multiply(&(Product){s.depth, smaller(run, job->steps - step) * count, s.gates,
                                operands + step * count * s.operand_row, 1, s.operand_row, d_gates,
                                s.gate_row, worker->gradients[0], s.gates, 1});
    }
}
