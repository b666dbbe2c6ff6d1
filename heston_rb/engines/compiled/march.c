/* Runs the spectral engine's program of steps. spectral/march.py explains it, and is the reference.
 *
 * The state has one row of m values, over the variance, for each of n spots. Blocks multiply such
 * a row from the right. The matrix I - length A is block banded, and is factorised without
 * pivoting as (lower) (unit upper), with the diagonal blocks kept inverted. */
#include "arguments.h"
#include "dense.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

/* The columns of a step, and the actions, as in spectral/program.py. */
enum { ACTION, LENGTH, CARRY, RATE, OF_CURRENT, OF_SAVED, SAVE, RECORD, MAP, ROW, STEP_COLUMNS };
enum { SOLVE, SOLVE_ABOVE_OBSTACLE, EXERCISE, REMAP };
/* The bands, by their order of derivative in the spot, and the four Kronecker products of the
 * operator, as in spectral/variance.py. */
enum { SECOND, FIRST, ZEROTH, ORDERS };
enum { DIFFUSION, MIXED, DRIFT, VARIANCE, PRODUCTS };
/* Of one cell, whose degree is the half band. */
enum { MOST_NODES = 8 };
/* In one call: the four solves of an estimate. */
enum { MOST_MARCHES = 4 };
/* Of the solution. Each has all the fields. */
enum { MOST_PARTS = 2 };

typedef struct {
    Size n, m, half_band, parts, fields, steps, maps, map_points, records, kink_points, rows;
    /* The first fields have couplings, and the others have slopes of the leverage's logarithm. */
    Size coupled;
    const double *leverage, *leverage_slopes;
    int is_transposed;
    const double *bands, *couplings, *program, *obstacle, *map_weights, *map_mixing, *map_offsets, *readout;
    const double *share_above, *kink_quadrature;
    const Py_ssize_t *map_first;
    /* The constants of spectral/march.py, which passes them in. */
    double least_gain, same_length;
    double *state, *history;
    /* Row i has the blocks of columns first[i] to last[i], from block number start[i] on. */
    Size *first, *last, *start;
    double *factors, *spare_factors, *saved, *right, *multiplier, *scratch, *images, *changes;
} March;

INLINE double band(const March *p, int order, Size i, Size j)
{
    return p->bands[(order * p->n + i) * (2 * p->half_band + 1) + j - i + p->half_band];
}

/* The node whose leverage scales the entry (i, j). */
INLINE Size scaling_node(const March *p, Size i, Size j) { return p->is_transposed ? j : i; }

INLINE double *block(const March *p, Size m, Size i, Size j)
{
    return p->factors + (p->start[i] + j - p->first[i]) * m * m;
}

/* Finds the blocks that the bands and their fill-in occupy, and returns how many there are. */
static Size find_profile(March *p)
{
    Size count = 0;
    for (Size i = 0; i < p->n; i++) {
        p->first[i] = i;
        p->last[i] = i && p->last[i - 1] > i ? p->last[i - 1] : i;
        for (Size j = i - p->half_band; j <= i + p->half_band; j++)
            if (j >= 0 && j < p->n && (band(p, SECOND, i, j) != 0 || band(p, FIRST, i, j) != 0)) {
                p->first[i] = j < p->first[i] ? j : p->first[i];
                p->last[i] = j > p->last[i] ? j : p->last[i];
            }
        p->start[i] = count;
        count += p->last[i] - p->first[i] + 1;
    }
    return count;
}

/* Inverts `matrix` by Gauss-Jordan elimination, which reads one copy and writes the other so that
 * no row is touched entry by entry. m is even, so the result ends where it began. */
INLINE void invert(Size m, double *matrix, double *other, const double *identity)
{
    for (Size k = 0; k < m; k++) {
        const double *from = k % 2 ? other : matrix;
        double *to = k % 2 ? matrix : other, reciprocal = 1 / from[k * m + k];
        const Lanes *pivot = (const Lanes *)(from + k * m), *unit = (const Lanes *)(identity + k * m);
        Lanes *scaled = (Lanes *)(to + k * m);
        for (Size j = 0; j < m / LANES; j++)
            scaled[j] = (pivot[j] - pivot[j] * unit[j] + unit[j]) * reciprocal;
        for (Size i = 0; i < m; i++) {
            if (i == k)
                continue;
            const Lanes *row = (const Lanes *)(from + i * m);
            for (Size j = 0; j < m / LANES; j++)
                ((Lanes *)(to + i * m))[j] = row[j] - row[j] * unit[j] - from[i * m + k] * scaled[j];
        }
    }
}

INLINE void factorise(const March *p, Size m, const double *step)
{
    Size area = m * m;
    double length = step[LENGTH];
    const double *leverage = p->leverage + (Size)step[ROW] * p->n;
    const double *diffusion = p->couplings + DIFFUSION * area, *mixed = p->couplings + MIXED * area;
    /* The value's own coupling of the drift is the identity. */
    const double *identity = p->couplings + DRIFT * area, *variance = p->couplings + VARIANCE * area;
    for (Size i = 0; i < p->n; i++) {
        for (Size j = p->first[i]; j <= p->last[i]; j++) {
            double *restrict target = block(p, m, i, j), scale = leverage[scaling_node(p, i, j)];
            double of_first = -length * band(p, FIRST, i, j), of_variance = -length * band(p, ZEROTH, i, i);
            double of_diffusion = -length * band(p, SECOND, i, j) * scale * scale, of_mixed = of_first * scale;
            double of_identity = of_first * step[CARRY] + (i == j ? 1 - of_variance * step[RATE] : 0);
            for (Size k = 0; k < area; k++)
                target[k] = of_diffusion * diffusion[k] + of_mixed * mixed[k] + of_identity * identity[k];
            for (Size k = 0; i == j && k < area; k++)
                target[k] += of_variance * variance[k];
        }
        for (Size k = p->first[i]; k < i; k++)
            multiply_inline((p->last[k] - k) * m, m, m, block(p, m, k, k + 1), m, block(p, m, i, k), m,
                            block(p, m, i, k + 1), m, SUBTRACT);
        invert(m, block(p, m, i, i), p->scratch, identity);
        Size above = (p->last[i] - i) * m;
        memcpy(p->scratch, block(p, m, i, i + 1), above * m * sizeof(double));
        multiply_inline(above, m, m, p->scratch, m, block(p, m, i, i), m, block(p, m, i, i + 1), m, ASSIGN);
    }
}

/* Solves in place for `count` fields, which must be a constant. */
INLINE void solve(const March *p, Size m, Size count, double *u)
{
    Size size = p->n * m;
    for (Size i = 0; i < p->n; i++) {
        Size first = p->first[i];
        multiply_inline(count, m, (i - first) * m, u + first * m, size, block(p, m, i, first), m,
                        u + i * m, size, SUBTRACT);
        for (Size field = 0; field < count; field++)
            for (Size j = 0; j < m / LANES; j++)
                ((Lanes *)(p->scratch + field * m))[j] = ((Lanes *)(u + field * size + i * m))[j];
        multiply_inline(count, m, m, p->scratch, m, block(p, m, i, i), m, u + i * m, size, ASSIGN);
    }
    for (Size i = p->n - 2; i >= 0; i--)
        multiply_inline(count, m, (p->last[i] - i) * m, u + (i + 1) * m, size, block(p, m, i, i + 1), m,
                        u + i * m, size, SUBTRACT);
}

static int is_zero(const double *values, Size count)
{
    for (Size k = 0; k < count; k++)
        if (values[k] != 0)
            return 0;
    return 1;
}

/* Adds length A' u to each tangent that has couplings, where u is the value just solved for. */
INLINE void add_coupling_loads(const March *p, Size m, const double *step)
{
    Size size = p->n * m;
    const double *leverage = p->leverage + (Size)step[ROW] * p->n;
    memset(p->images, 0, PRODUCTS * size * sizeof(double));
    for (Size i = 0; i < p->n; i++) {
        double *restrict image = p->images + i * m;
        for (Size k = 0; k < m; k++)
            image[VARIANCE * size + k] = step[LENGTH] * band(p, ZEROTH, i, i) * p->state[i * m + k];
        for (Size j = p->first[i]; j <= p->last[i]; j++) {
            double of_drift = step[LENGTH] * band(p, FIRST, i, j);
            double of_mixed = of_drift * leverage[scaling_node(p, i, j)];
            for (Size k = 0; k < m; k++) {
                image[MIXED * size + k] += of_mixed * p->state[j * m + k];
                image[DRIFT * size + k] += of_drift * p->state[j * m + k];
            }
        }
    }
    /* No parameter moves the diffusion in the spot. */
    for (Size field = 1; field < p->coupled; field++)
        for (int product = MIXED; product < PRODUCTS; product++) {
            const double *coupling = p->couplings + (field * PRODUCTS + product) * m * m;
            if (!is_zero(coupling, m * m))
                multiply(p->n, m, m, p->images + product * size, m, coupling, m, p->state + field * size, m, ADD);
        }
}

/* The same for the tangents by the leverage, whose slopes vanish at most nodes. */
INLINE void add_leverage_loads(const March *p, Size m, const double *step)
{
    Size size = p->n * m, tangents = p->fields - p->coupled;
    const double *leverage = p->leverage + (Size)step[ROW] * p->n;
    double *diffused = p->images, *mixed = diffused + size;
    multiply(p->n, m, m, p->state, m, p->couplings + DIFFUSION * m * m, m, diffused, m, ASSIGN);
    multiply(p->n, m, m, p->state, m, p->couplings + MIXED * m * m, m, mixed, m, ASSIGN);
    for (Size i = 0; i < p->n; i++)
        for (Size j = p->first[i]; j <= p->last[i]; j++) {
            Size node = scaling_node(p, i, j);
            double of_mixed = step[LENGTH] * leverage[node] * band(p, FIRST, i, j);
            double of_diffused = 2 * step[LENGTH] * leverage[node] * leverage[node] * band(p, SECOND, i, j);
            const Lanes *one = (const Lanes *)(diffused + j * m), *other = (const Lanes *)(mixed + j * m);
            for (Size tangent = 0; tangent < tangents; tangent++) {
                double slope = p->leverage_slopes[node * tangents + tangent];
                Lanes *load = (Lanes *)(p->state + (p->coupled + tangent) * size + i * m);
                for (Size k = 0; slope != 0 && k < m / LANES; k++)
                    load[k] += slope * of_diffused * one[k] + slope * of_mixed * other[k];
            }
        }
}

/* The splitting of Ikonen and Toivanen. `multiplier` is the rate at which exercise adds value. */
INLINE void project(const March *p, Size m, double length)
{
    Size size = p->n * m;
    double reciprocal = 1 / length;
    /* The value comes last, because the tangents ask it where exercise binds. */
    for (Size field = p->fields - 1; field > 0; field--)
        for (Size i = 0; i < p->n; i++)
            for (Size k = i * m; k < (i + 1) * m; k++) {
                double *u = p->state + field * size + k, *multiplier = p->multiplier + field * size + k;
                double held = *u - length * *multiplier;
                int binds = p->state[k] - length * p->multiplier[k] < p->obstacle[i];
                *u = binds ? 0 : held;
                *multiplier = binds ? -held * reciprocal : 0;
            }
    for (Size i = 0; i < p->n; i++) {
        double *restrict u = p->state + i * m, *restrict multiplier = p->multiplier + i * m;
        double obstacle = p->obstacle[i];
        for (Size k = 0; k < m; k++) {
            double held = u[k] - length * multiplier[k];
            u[k] = held < obstacle ? obstacle : held;
            multiplier[k] = (u[k] - held) * reciprocal;
        }
    }
}

/* What exercise adds to one field at a node, were it to bind. */
INLINE double gain(const March *p, Size field, Size node, Size point)
{
    return (field ? 0 : p->obstacle[node]) - p->state[(field * p->n + node) * p->m + point];
}

/* Whether the gain changes sign in the cell that starts at the node `first`. */
static int has_kink(const March *p, Size first, Size point)
{
    double least = INFINITY, most = -INFINITY;
    for (Size j = 0; j <= p->half_band; j++) {
        double here = gain(p, 0, first + j, point);
        least = here < least ? here : least;
        most = here > most ? here : most;
    }
    return most > p->least_gain && least < 0 && least > -INFINITY;
}

/* Adds to `changes` what the projection of the positive gain has over its nodal values. */
static void project_kink(const March *p, Size first, Size point, double *changes)
{
    Size nodes = p->half_band + 1;
    const double *samples = p->kink_quadrature, *projection = samples + p->kink_points * nodes;
    double values[MOST_NODES], gains[MOST_NODES], change[MOST_NODES];
    for (Size field = 0; field < p->fields; field++) {
        for (Size j = 0; j < nodes; j++) {
            values[j] = gain(p, 0, first + j, point);
            gains[j] = gain(p, field, first + j, point);
            change[j] = values[j] > 0 ? -gains[j] : 0;
        }
        for (Size q = 0; q < p->kink_points; q++) {
            double value = 0, sampled = 0;
            for (Size j = 0; j < nodes; j++) {
                value += samples[q * nodes + j] * values[j];
                sampled += samples[q * nodes + j] * gains[j];
            }
            for (Size j = 0; value > 0 && j < nodes; j++)
                change[j] += projection[q * nodes + j] * sampled;
        }
        change[0] *= p->share_above[first];
        change[nodes - 1] *= 1 - p->share_above[first + nodes - 1];
        for (Size j = 0; j < nodes; j++)
            changes[(field * p->n + first + j) * p->m + point] += change[j];
    }
}

static void exercise(const March *p)
{
    Size size = p->n * p->m;
    memset(p->changes, 0, p->fields * size * sizeof(double));
    for (Size first = 1; first + p->half_band < p->n - 1; first += p->half_band)
        for (Size point = 0; point < p->m; point++)
            if (has_kink(p, first, point))
                project_kink(p, first, point, p->changes);
    for (Size i = 0; i < p->n; i++)
        for (Size k = i * p->m; k < (i + 1) * p->m; k++)
            if (p->state[k] < p->obstacle[i])
                for (Size field = 0; field < p->fields; field++)
                    p->state[field * size + k] = field ? 0 : p->obstacle[i];
    for (Size k = 0; k < p->fields * size; k++)
        p->state[k] += p->changes[k];
}

VECTORISED static void remap(const March *p, Size map)
{
    Size m = p->m, size = p->n * m, parts = p->parts;
    double *moved = p->images;
    for (Size field = 0; field < p->fields; field++) {
        for (Size part = 0; part < parts; part++)
            for (Size i = 0, entry = map * p->n; i < p->n; i++, entry++)
                multiply_inline(1, m, p->map_points, p->map_weights + entry * p->map_points, 0,
                                p->state + (part * p->fields + field) * size + p->map_first[entry] * m, m,
                                moved + part * size + i * m, 0, ASSIGN);
        for (Size part = 0; part < parts; part++)
            for (Size i = 0; i < p->n; i++) {
                Size entry = (map * p->n + i) * parts + part;
                const double *mixing = p->map_mixing + entry * parts;
                Lanes *u = (Lanes *)(p->state + (part * p->fields + field) * size + i * m);
                for (Size k = 0; k < m / LANES; k++) {
                    u[k] = mixing[0] * ((Lanes *)(moved + i * m))[k] + (field ? 0 : p->map_offsets[entry]);
                    for (Size other = 1; other < parts; other++)
                        u[k] += mixing[other] * ((Lanes *)(moved + other * size + i * m))[k];
                }
            }
    }
    memset(p->multiplier, 0, p->fields * size * sizeof(double));
}

INLINE Size line_count(const March *p) { return p->is_transposed ? p->fields : p->fields + 1 + (p->fields > 1); }

/* Reads each field. Backwards, the value's slope in v0 follows, and with tangents that in time. */
INLINE void record(const March *p, Size m, double length, double *lines)
{
    for (Size i = 0; i < p->fields * p->n; i++)
        lines[i] = dot(p->state + i * m, p->readout, m);
    if (p->is_transposed)
        return;
    for (Size i = 0; i < p->n; i++)
        lines[p->fields * p->n + i] = dot(p->state + i * m, p->readout + m, m);
    for (Size i = 0; p->fields > 1 && i < p->n; i++)
        lines[(p->fields + 1) * p->n + i] = (lines[i] - dot(p->right + i * m, p->readout, m)) / length;
}

INLINE void load_step(const March *p, Size m, const double *step)
{
    Size size = p->n * m;
    double of_current = step[OF_CURRENT], of_saved = step[OF_SAVED], length = step[LENGTH];
    double *restrict u = p->state, *restrict saved = p->saved;
    if (step[SAVE])
        for (Size k = 0; k < p->fields * size; k++) {
            double current = u[k];
            u[k] = of_current * current + of_saved * saved[k];
            saved[k] = current;
        }
    else
        for (Size k = 0; k < p->fields * size; k++)
            u[k] = of_current * u[k] + of_saved * saved[k];
    if (step[RECORD] && p->fields > 1)
        memcpy(p->right, u, size * sizeof(double));
    if (step[ACTION] == SOLVE_ABOVE_OBSTACLE)
        for (Size k = 0; k < p->fields * size; k++)
            u[k] += length * p->multiplier[k];
}

/* Lengths that differ by rounding alone share a factorisation. */
INLINE int same_matrix(const March *p, const double *step, const double *other)
{
    return other && fabs(step[LENGTH] - other[LENGTH]) <= p->same_length * step[LENGTH] &&
           step[CARRY] == other[CARRY] && step[RATE] == other[RATE] && step[ROW] == other[ROW];
}

/* Whether the matrix that follows the one of `step` is that of `earlier` again. */
static int comes_back(const March *p, const double *step, const double *earlier)
{
    for (const double *next = step; next < p->program + p->steps * STEP_COLUMNS; next += STEP_COLUMNS)
        if (next[ACTION] != EXERCISE && next[ACTION] != REMAP && !same_matrix(p, next, step))
            return same_matrix(p, next, earlier);
    return 0;
}

/* Four tangents at a time fill the registers. */
INLINE void advance_tangents(const March *p, Size m, const double *step)
{
    if (p->coupled > 1)
        add_coupling_loads(p, m, step);
    if (p->fields > p->coupled)
        add_leverage_loads(p, m, step);
    for (Size field = 1; field < p->fields; field += field + 4 <= p->fields ? 4 : 1)
        if (field + 4 <= p->fields)
            solve(p, m, 4, p->state + field * p->n * m);
        else
            solve(p, m, 1, p->state + field * p->n * m);
}

/* The block size, if this processor can run the loops that are made for one. */
INLINE Size tuned_size(Size m) { return RUNS_TUNED ? m : 0; }

TUNED static void advance_tangents_8(const March *p, const double *step) { advance_tangents(p, 8, step); }
TUNED static void advance_tangents_12(const March *p, const double *step) { advance_tangents(p, 12, step); }
VECTORISED static void advance_any_tangents(const March *p, const double *step) { advance_tangents(p, p->m, step); }

INLINE void run(const March *p, Size m)
{
    /* Two matrices can be kept, because working days and weekends take turns. */
    const double *factorised[] = {NULL, NULL};
    int slot = 0;
    double *lines = p->history;
    March parts[MOST_PARTS];
    for (Size number = 0; number < p->parts; number++) {
        parts[number] = *p;
        parts[number].state += number * p->fields * p->n * m;
        parts[number].saved += number * p->fields * p->n * m;
    }
    for (const double *step = p->program; step < p->program + p->steps * STEP_COLUMNS; step += STEP_COLUMNS) {
        if (step[ACTION] == EXERCISE)
            exercise(p);
        else if (step[ACTION] == REMAP)
            remap(p, (Size)step[MAP]);
        else {
            if (!same_matrix(p, step, factorised[slot])) {
                slot ^= same_matrix(p, step, factorised[!slot]) || (p->maps && comes_back(p, step, factorised[slot]));
                for (Size number = 0; number < p->parts; number++)
                    parts[number].factors = slot ? p->spare_factors : p->factors;
                if (!same_matrix(p, step, factorised[slot]))
                    factorise(parts, m, factorised[slot] = step);
            }
            /* The first part comes last, because `record` reads what its step leaves. */
            for (Size number = p->parts - 1; number >= 0; number--) {
                const March *part = parts + number;
                load_step(part, m, step);
                solve(part, m, 1, part->state);
                Size tuned = tuned_size(m);
                if (p->fields > 1)
                    (tuned == 8 ? advance_tangents_8 : tuned == 12 ? advance_tangents_12 : advance_any_tangents)(part, step);
            }
            if (step[ACTION] == SOLVE_ABOVE_OBSTACLE)
                project(p, m, step[LENGTH]);
        }
        if (step[RECORD]) {
            record(p, m, step[LENGTH], lines);
            lines += line_count(p) * p->n;
        }
    }
}

/* The usual block sizes get loops of a known length, which is twice as fast. */
TUNED static void run_8(const March *p) { run(p, 8); }
TUNED static void run_12(const March *p) { run(p, 12); }
TUNED static void run_16(const March *p) { run(p, 16); }
VECTORISED static void run_any(const March *p) { run(p, p->m); }

static void lay_out(March *p, Workspace *space, Size blocks)
{
    Size size = p->n * p->m, area = p->m * p->m;
    p->factors = reserve(space, blocks * area);
    p->saved = reserve(space, p->parts * p->fields * size);
    p->multiplier = reserve(space, p->fields * size);
    p->changes = reserve(space, p->fields * size);
    p->right = reserve(space, size);
    p->images = reserve(space, PRODUCTS * size);
    p->scratch = reserve(space, (p->half_band + 1) * area);
    p->spare_factors = reserve(space, p->maps ? blocks * area : 0);
}

static int allocate_and_run(March *p)
{
    if (!(p->first = malloc(3 * p->n * sizeof(Size))))
        return OUT_OF_MEMORY;
    p->last = p->first + p->n;
    p->start = p->last + p->n;
    Size blocks = find_profile(p);
    Workspace measured = {NULL, 0};
    lay_out(p, &measured, blocks);
    Workspace space = {malloc(workspace_bytes(&measured)), 0};
    int status = space.start ? DONE : OUT_OF_MEMORY;
    if (space.start) {
        lay_out(p, &space, blocks);
        memset(p->saved, 0, p->parts * p->fields * p->n * p->m * sizeof(double));
        memset(p->multiplier, 0, p->fields * p->n * p->m * sizeof(double));
        Size tuned = tuned_size(p->m);
        (tuned == 8 ? run_8 : tuned == 12 ? run_12 : tuned == 16 ? run_16 : run_any)(p);
    }
    free(space.start);
    free(p->first);
    return status;
}

/* Checks the maps and rows that the program names, and returns how many of its steps record. */
static Size check_program(Arguments *arguments, const March *p)
{
    Size records = 0;
    for (Size k = 0; !arguments->failed && k < p->steps; k++) {
        const double *step = p->program + k * STEP_COLUMNS;
        if (step[ACTION] == REMAP)
            require(arguments, step[MAP] >= 0 && step[MAP] < p->maps, "a step names an unknown map");
        require(arguments, step[ROW] >= 0 && step[ROW] < p->rows, "a step names an unknown row of the leverage");
        records += step[RECORD] != 0;
    }
    return records;
}

/* (least_gain, same_length, is_transposed, bands, couplings, program, leverage, leverage_slopes,
 * obstacle, share_above, kink_quadrature, map_first, map_weights, map_mixing, map_offsets, readout,
 * state, history) */
static void read_march(Arguments *a, March *p)
{
    p->least_gain = next_number(a), p->same_length = next_number(a), p->is_transposed = next_number(a) != 0;
    Py_ssize_t bands[] = {ORDERS, ANY, ANY}, couplings[] = {ANY, PRODUCTS, ANY, ANY};
    Py_ssize_t program[] = {ANY, STEP_COLUMNS};
    p->bands = next_array(a, "bands", DOUBLES, 3, bands);
    p->couplings = next_array(a, "couplings", DOUBLES, 4, couplings);
    p->program = next_array(a, "program", DOUBLES, 2, program);
    p->n = bands[1], p->half_band = bands[2] / 2, p->steps = program[0];
    Py_ssize_t leverage[] = {ANY, p->n}, slopes[] = {p->n, ANY};
    p->leverage = next_array(a, "leverage", DOUBLES, 2, leverage);
    p->leverage_slopes = next_array(a, "leverage_slopes", DOUBLES, 2, slopes);
    p->rows = leverage[0], p->coupled = couplings[0], p->fields = p->coupled + slopes[1], p->m = couplings[2];
    require(a, p->n >= 1 && bands[2] % 2 == 1, "the bands must have an odd width");
    require(a, p->m >= ALIGNED && p->m % ALIGNED == 0 && p->m == couplings[3],
            "the couplings must be square, with a multiple of 4 rows");
    require(a, p->coupled >= 1, "the value needs its couplings");
    p->obstacle = next_array(a, "obstacle", DOUBLES, 1, SHAPE(p->n));
    p->share_above = next_array(a, "share_above", DOUBLES, 1, SHAPE(p->n));
    require(a, p->half_band >= 1 && p->half_band < MOST_NODES, "the degree is out of range");
    Py_ssize_t quadrature[] = {2, ANY, p->half_band + 1};
    p->kink_quadrature = next_array(a, "kink_quadrature", DOUBLES, 3, quadrature);
    p->kink_points = quadrature[1];
    Py_ssize_t maps[] = {ANY, p->n, ANY};
    p->map_first = next_array(a, "map_first", INDICES, 2, maps);
    p->map_weights = next_array(a, "map_weights", DOUBLES, 3, maps);
    Py_ssize_t offsets[] = {maps[0], p->n, ANY}, mixing[] = {maps[0], p->n, ANY, ANY};
    p->map_mixing = next_array(a, "map_mixing", DOUBLES, 4, mixing);
    p->parts = offsets[2] = mixing[2];
    p->map_offsets = next_array(a, "map_offsets", DOUBLES, 3, offsets);
    require(a, p->parts >= 1 && p->parts <= MOST_PARTS && mixing[3] == p->parts, "the maps mix too many parts");
    p->maps = maps[0], p->map_points = maps[2];
    require(a, p->maps == 0 || p->map_points >= 1, "a map needs weights");
    require_indices(a, p->map_first, p->maps * p->n, p->n - p->map_points + 1);
    p->readout = next_array(a, "readout", DOUBLES, 2, SHAPE(2, p->m));
    p->state = next_array(a, "state", OUTPUT, 3, SHAPE(p->parts * p->fields, p->n, p->m));
    p->records = check_program(a, p);
    p->history = next_array(a, "history", OUTPUT, 3, SHAPE(p->records, line_count(p), p->n));
}

/* The arguments of read_march, up to MOST_MARCHES times over. */
PyObject *march(PyObject *module, PyObject *items)
{
    Arguments a;
    open_arguments(&a, items);
    March marches[MOST_MARCHES];
    int count = 0, status = DONE;
    do
        read_march(&a, marches + count++);
    while (!a.failed && count < MOST_MARCHES && a.next < PyTuple_GET_SIZE(items));
    require(&a, a.next == PyTuple_GET_SIZE(items), "too many marches");
    if (!a.failed) {
        Py_BEGIN_ALLOW_THREADS
        for (int k = 0; k < count && status == DONE; k++)
            status = allocate_and_run(marches + k);
        Py_END_ALLOW_THREADS
    }
    return close_arguments(&a, status);
}
