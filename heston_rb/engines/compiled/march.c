/* Runs the spectral engine's program of steps. spectral/march.py explains it, and is the reference.
 *
 * Each field of each column has one row of m values, over the variance, for each of n spots. Blocks
 * multiply such a row from the right. The matrix I - length A is block banded, and is factorised without
 * pivoting as (lower) (unit upper), with the diagonal blocks kept inverted. */
#include "arguments.h"
#include "dense.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

/* The entries of a step, and the actions, as in spectral/program.py. */
enum { ACTION, LENGTH, CARRY, RATE, OF_CURRENT, OF_SAVED, SAVE, RECORD, MAP, ROW, WAITING, STEP_ENTRIES };
enum { SOLVE, SOLVE_ABOVE_OBSTACLE, EXERCISE, REMAP };
/* The bands, by their order of derivative in the spot, and the four Kronecker products of the
 * operator, as in spectral/variance.py. */
enum { SECOND, FIRST, ZEROTH, ORDERS };
enum { DIFFUSION, MIXED, DRIFT, VARIANCE, PRODUCTS };
/* Of one cell, whose degree is the half band. */
enum { MOST_NODES = 8 };
/* In one call: the four solves of an estimate. */
enum { MOST_MARCHES = 4 };
/* So many columns are solved together, at up to so many points: their sums fill the registers. */
enum { TILE = 4, WIDEST = 12 };

typedef struct {
    Size n, m, half_band, columns, fields, steps, maps, map_points, records, kink_points, rows;
    /* The first fields have couplings, and the others have slopes of the leverage's logarithm. */
    Size coupled;
    /* A map mixes the columns in groups of `mixed`. Each takes its value from `map_terms` of them. */
    Size mixed, map_terms;
    const double *leverage, *leverage_slopes;
    int is_transposed;
    /* Whether the records have the rate of change in time. */
    int reads_time;
    const double *bands, *couplings, *program, *obstacle, *map_weights, *map_mixing, *map_offsets, *readout;
    const double *share_above, *kink_quadrature;
    const Py_ssize_t *map_first, *map_sources;
    /* The constants of spectral/march.py, which passes them in. */
    double least_gain, same_length;
    double *state, *history;
    /* Row i has the blocks of columns first[i] to last[i], from block number start[i] on. */
    Size *first, *last, *start;
    double *factors, *spare_factors, *saved, *right, *multiplier, *scratch, *images, *moved, *tile;
} March;

INLINE Size column_size(const March *p) { return p->fields * p->n * p->m; }

/* The march of the columns from `column` on. */
INLINE March from_column(const March *p, Size column)
{
    March rest = *p;
    rest.state += column * column_size(p);
    rest.saved += column * column_size(p);
    rest.multiplier += column * column_size(p);
    rest.right += column * p->n * p->m * p->reads_time;
    rest.obstacle += column * p->n;
    return rest;
}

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

/* Solves for one field in place. Each node waits for the one before, and the factors are used once. */
INLINE void solve_one(const March *p, Size m, double *u)
{
    for (Size i = 0; i < p->n; i++) {
        Size first = p->first[i];
        multiply_inline(1, m, (i - first) * m, u + first * m, 0, block(p, m, i, first), m, u + i * m, 0, SUBTRACT);
        for (Size j = 0; j < m / LANES; j++)
            ((Lanes *)p->scratch)[j] = ((Lanes *)(u + i * m))[j];
        multiply_inline(1, m, m, p->scratch, 0, block(p, m, i, i), m, u + i * m, 0, ASSIGN);
    }
    for (Size i = p->n - 2; i >= 0; i--)
        multiply_inline(1, m, (p->last[i] - i) * m, u + (i + 1) * m, 0, block(p, m, i, i + 1), m, u + i * m, 0, SUBTRACT);
}

/* `width` points of out = the sum of rows[k] factors[k], or to SUBTRACT, of `start` less that sum.
 * A node has TILE rows of m. The `count` nodes and their blocks are taken in this `direction`. */
INLINE void tile_part(Size m, int width, Update update, Size count, Size direction, const double *rows,
                      const double *factors, const double *start, double *out)
{
    const int vectors = width / LANES;
    Lanes sums[TILE * WIDEST / LANES], zero = {0};
    UNROLLED for (int c = 0; c < TILE; c++)
        UNROLLED for (int j = 0; j < vectors; j++)
            sums[c * vectors + j] = update == SUBTRACT ? ((const Lanes *)(start + c * m))[j] : zero;
    for (; count > 0; count--, rows += direction * TILE * m, factors += direction * m * m)
        for (Size k = 0; k < m; k += ALIGNED)
            UNROLLED for (int offset = 0; offset < ALIGNED; offset++) {
                Size point = k + offset;
                const Lanes *factor = (const Lanes *)(factors + point * m);
                /* A third vector is read anew for each column, as no register is left for it. */
                Lanes kept[] = {factor[0], factor[vectors > 1]};
                UNROLLED for (int c = 0; c < TILE; c++) {
                    UNROLLED for (int j = 0; j < vectors; j++) {
                        Lanes product = rows[c * m + point] * (j < 2 ? kept[j] : factor[j]);
                        sums[c * vectors + j] += update == SUBTRACT ? -product : product;
                    }
                    NO_EARLY_LOADS;
                }
            }
    UNROLLED for (int c = 0; c < TILE; c++)
        UNROLLED for (int j = 0; j < vectors; j++)
            ((Lanes *)(out + c * m))[j] = sums[c * vectors + j];
}

/* The same for all m points, in as many parts as the registers need. */
INLINE void tile_product(Size m, Update update, Size count, Size direction, const double *rows,
                         const double *factors, const double *start, double *out)
{
    for (Size j = 0, width; j < m; j += width) {
        width = m - j >= 12 && m - j != 16 ? 12 : m - j >= 8 ? 8 : 4;
        if (width == 12)
            tile_part(m, 12, update, count, direction, rows, factors + j, start + j, out + j);
        else if (width == 8)
            tile_part(m, 8, update, count, direction, rows, factors + j, start + j, out + j);
        else
            tile_part(m, 4, update, count, direction, rows, factors + j, start + j, out + j);
    }
}

/* How a step makes its right-hand side. */
typedef struct {
    double of_current, of_saved, of_multiplier;
    int saves;
} Load;

INLINE Load load_of(const double *step)
{
    double of_multiplier = step[ACTION] == SOLVE_ABOVE_OBSTACLE ? step[LENGTH] : 0;
    return (Load){step[OF_CURRENT], step[OF_SAVED], of_multiplier, step[SAVE] != 0};
}

/* The right-hand side at the `length` entries from `at` on. It may take their place. */
INLINE void load_step(const March *p, Load load, Size at, Size length, double *right)
{
    const Lanes *u = (const Lanes *)(p->state + at), *multiplier = (const Lanes *)(p->multiplier + at);
    Lanes *saved = (Lanes *)(p->saved + at);
    for (Size k = 0; k < length / LANES; k++) {
        Lanes current = u[k], before = saved[k];
        if (load.saves)
            saved[k] = current;
        ((Lanes *)right)[k] = load.of_current * current + load.of_saved * before + load.of_multiplier * multiplier[k];
    }
}

/* The splitting of Ikonen and Toivanen at one node. `multiplier` is the rate at which exercise adds value. */
INLINE void project_node(Size m, double length, double reciprocal, double obstacle, const double *solved,
                         double *u, double *restrict multiplier)
{
    const Lanes zero = {0}, least = obstacle - zero;
    for (Size k = 0; k < m / LANES; k++) {
        Lanes held = ((const Lanes *)solved)[k] - length * ((Lanes *)multiplier)[k];
        Lanes lifted = AT_LEAST(held, least);
        ((Lanes *)u)[k] = lifted;
        ((Lanes *)multiplier)[k] = (lifted - held) * reciprocal;
    }
}

/* Solves in place for up to TILE fields that lie `stride` apart, so that each factor serves them all.
 * With a `step` they are whole columns, which are loaded and projected on the way: that work then
 * fills the time in which a node waits for its neighbour. */
INLINE void solve_tile(const March *shared, Size m, Size count, double *u, Size stride, const double *step)
{
    /* A copy, which the compiler knows that no store changes. */
    const March own = *shared, *p = &own;
    const Size node = TILE * m;
    const Load load = step ? load_of(step) : (Load){0};
    const double length = load.of_multiplier, reciprocal = 1 / length;
    double *right = p->scratch, *reduced = right + node;
    memset(right, 0, node * sizeof(double));
    for (Size i = 0; i < p->n; i++) {
        UNROLLED for (int c = 0; c < TILE; c++)
            if (c < count && step)
                load_step(p, load, c * stride + i * m, m, right + c * m);
            else if (c < count)
                memcpy(right + c * m, u + c * stride + i * m, m * sizeof(double));
        Size first = p->first[i];
        tile_product(m, SUBTRACT, i - first, 1, p->tile + first * node, block(p, m, i, first), right, reduced);
        tile_product(m, ASSIGN, 1, 1, reduced, block(p, m, i, i), reduced, p->tile + i * node);
    }
    for (Size i = p->n - 1; i >= 0; i--) {
        /* The nearest node comes last, as it is the last to be ready. */
        Size last = p->last[i];
        double *solved = p->tile + i * node;
        tile_product(m, SUBTRACT, last - i, -1, p->tile + last * node, block(p, m, i, last), solved, solved);
        UNROLLED for (int c = 0; c < TILE; c++) {
            Size at = c * stride + i * m;
            if (c < count && length)
                project_node(m, length, reciprocal, p->obstacle[c * p->n + i], solved + c * m, u + at, p->multiplier + at);
            else if (c < count)
                memcpy(u + at, solved + c * m, m * sizeof(double));
        }
    }
}

/* The usual block sizes get loops of a known length, which is twice as fast. */
#define SIZED(name, parameters, ...)                                                               \
    TUNED static void name##_8 parameters { name(p, 8, __VA_ARGS__); }                             \
    TUNED static void name##_12 parameters { name(p, 12, __VA_ARGS__); }                           \
    TUNED static void name##_16 parameters { name(p, 16, __VA_ARGS__); }                           \
    VECTORISED static void name##_any parameters { name(p, p->m, __VA_ARGS__); }                   \
    static void sized_##name parameters                                                            \
    {                                                                                              \
        Size m = RUNS_TUNED ? p->m : 0;                                                            \
        (m == 8 ? name##_8 : m == 12 ? name##_12 : m == 16 ? name##_16 : name##_any)(p, __VA_ARGS__); \
    }

SIZED(factorise, (const March *p, const double *step), step)
SIZED(solve_one, (const March *p, double *u), u)
SIZED(solve_tile, (const March *p, Size count, double *u, Size stride, const double *step), count, u, stride, step)

/* Solves in place for `count` fields that lie `stride` apart. */
static void solve(const March *p, Size count, double *u, Size stride)
{
    for (; count > 0; count -= TILE, u += TILE * stride)
        if (count == 1)
            sized_solve_one(p, u);
        else
            sized_solve_tile(p, count < TILE ? count : TILE, u, stride, NULL);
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

/* The splitting for all fields of a column. */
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
    for (Size i = 0; i < p->n; i++)
        project_node(m, length, reciprocal, p->obstacle[i], p->state + i * m, p->state + i * m, p->multiplier + i * m);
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
    double *changes = p->moved;
    memset(changes, 0, p->fields * size * sizeof(double));
    for (Size first = 1; first + p->half_band < p->n - 1; first += p->half_band)
        for (Size point = 0; point < p->m; point++)
            if (has_kink(p, first, point))
                project_kink(p, first, point, changes);
    for (Size i = 0; i < p->n; i++)
        for (Size k = i * p->m; k < (i + 1) * p->m; k++)
            if (p->state[k] < p->obstacle[i])
                for (Size field = 0; field < p->fields; field++)
                    p->state[field * size + k] = field ? 0 : p->obstacle[i];
    for (Size k = 0; k < p->fields * size; k++)
        p->state[k] += changes[k];
}

/* Applies a map to the first group of columns. */
VECTORISED static void remap(const March *p, Size map)
{
    Size m = p->m, n = p->n, size = n * m;
    for (Size field = 0; field < p->fields; field++) {
        double *state = p->state + field * size;
        for (Size column = 0; column < p->mixed; column++)
            for (Size i = 0, entry = map * n; i < n; i++, entry++)
                multiply_inline(1, m, p->map_points, p->map_weights + entry * p->map_points, 0,
                                state + column * column_size(p) + p->map_first[entry] * m, m,
                                p->moved + column * size + i * m, 0, ASSIGN);
        for (Size column = 0; column < p->mixed; column++)
            for (Size i = 0, entry = (map * p->mixed + column) * n; i < n; i++, entry++) {
                const double *mixing = p->map_mixing + entry * p->map_terms;
                const double *source = p->moved + p->map_sources[entry] * size + i * m;
                for (Size k = 0; k < m / LANES; k++) {
                    Lanes sum = mixing[0] * ((const Lanes *)source)[k] + (field ? 0 : p->map_offsets[entry]);
                    for (Size term = 1; term < p->map_terms; term++)
                        sum += mixing[term] * ((const Lanes *)(source + term * size))[k];
                    ((Lanes *)(state + column * column_size(p) + i * m))[k] = sum;
                }
            }
    }
    memset(p->multiplier, 0, p->mixed * column_size(p) * sizeof(double));
}

INLINE Size line_count(const March *p) { return p->is_transposed ? p->fields : p->fields + 1 + p->reads_time; }

/* Reads each field. Backwards, the value's slope in v0 follows, and if asked that in time. */
VECTORISED static void record(const March *p, double length, double *lines)
{
    Size m = p->m;
    for (Size i = 0; i < p->fields * p->n; i++)
        lines[i] = dot(p->state + i * m, p->readout, m);
    if (p->is_transposed)
        return;
    for (Size i = 0; i < p->n; i++)
        lines[p->fields * p->n + i] = dot(p->state + i * m, p->readout + m, m);
    for (Size i = 0; p->reads_time && i < p->n; i++)
        lines[(p->fields + 1) * p->n + i] = (lines[i] - dot(p->right + i * m, p->readout, m)) / length;
}

INLINE int is_solve(const double *step) { return step[ACTION] != EXERCISE && step[ACTION] != REMAP; }

/* Lengths that differ by rounding alone share a factorisation. */
INLINE int same_matrix(const March *p, const double *step, const double *other)
{
    return other && fabs(step[LENGTH] - other[LENGTH]) <= p->same_length * step[LENGTH] &&
           step[CARRY] == other[CARRY] && step[RATE] == other[RATE] && step[ROW] == other[ROW];
}

/* Whether the matrix that follows the one of `step` is that of `earlier` again. */
static int comes_back(const March *p, const double *step, const double *earlier)
{
    for (const double *next = step; next < p->program + p->steps * STEP_ENTRIES; next += STEP_ENTRIES)
        if (is_solve(next) && !same_matrix(p, next, step))
            return same_matrix(p, next, earlier);
    return 0;
}

/* Takes the first `count` columns, up to a tile, through one solve. */
INLINE void advance(const March *p, Size m, Size count, const double *step)
{
    Size size = p->n * m;
    int keeps_right = step[RECORD] && p->reads_time;
    if (count > 1 && p->fields == 1 && !keeps_right) {
        sized_solve_tile(p, count, p->state, size, step);
        return;
    }
    for (Size column = 0; column < count; column++) {
        March own = from_column(p, column);
        /* The rate of change in time is read from the last step's right-hand side, less its multiplier. */
        for (Size k = 0; keeps_right && k < size; k++)
            own.right[k] = step[OF_CURRENT] * own.state[k] + step[OF_SAVED] * own.saved[k];
        load_step(&own, load_of(step), 0, p->fields * size, own.state);
    }
    solve(p, count, p->state, column_size(p));
    for (Size column = 0; column < count; column++) {
        March own = from_column(p, column);
        if (p->coupled > 1)
            add_coupling_loads(&own, m, step);
        if (p->fields > p->coupled)
            add_leverage_loads(&own, m, step);
        if (count < TILE)
            solve(p, p->fields - 1, own.state + size, size);
    }
    for (Size field = 1; count == TILE && field < p->fields; field++)
        solve(p, count, p->state + field * size, column_size(p));
    for (Size column = 0; step[ACTION] == SOLVE_ABOVE_OBSTACLE && column < count; column++) {
        March own = from_column(p, column);
        project(&own, m, step[LENGTH]);
    }
}

SIZED(advance, (const March *p, Size count, const double *step), count, step)

/* The last of the solves from `step` on that need nothing between them. */
static const double *end_of_stretch(const March *p, const double *step)
{
    const double *last = step, *final = p->program + (p->steps - 1) * STEP_ENTRIES;
    for (; last < final && !last[RECORD]; last += STEP_ENTRIES) {
        const double *next = last + STEP_ENTRIES;
        if (!is_solve(next) || !same_matrix(p, next, step) || next[WAITING] != step[WAITING])
            break;
    }
    return last;
}

static void run(March *p)
{
    /* Two matrices can be kept, because working days and weekends take turns. */
    const double *factorised[] = {NULL, NULL};
    double *factors[] = {p->factors, p->spare_factors}, *lines = p->history;
    int slot = 0;
    for (const double *step = p->program; step < p->program + p->steps * STEP_ENTRIES; step += STEP_ENTRIES) {
        Size active = p->columns - (Size)step[WAITING];
        if (is_solve(step)) {
            if (!same_matrix(p, step, factorised[slot])) {
                slot ^= same_matrix(p, step, factorised[!slot]) || (p->maps && comes_back(p, step, factorised[slot]));
                p->factors = factors[slot];
                if (!same_matrix(p, step, factorised[slot]))
                    sized_factorise(p, factorised[slot] = step);
            }
            /* A tile goes through the whole stretch, so that it stays in the cache with the factors. */
            const double *first = step;
            step = end_of_stretch(p, first);
            for (Size column = 0; column < active; column += TILE) {
                March tile = from_column(p, column);
                for (const double *own = first; own <= step; own += STEP_ENTRIES)
                    sized_advance(&tile, active - column < TILE ? active - column : TILE, own);
            }
        } else
            for (Size column = 0; column < active; column += step[ACTION] == REMAP ? p->mixed : 1) {
                March own = from_column(p, column);
                if (step[ACTION] == REMAP)
                    remap(&own, (Size)step[MAP]);
                else
                    exercise(&own);
            }
        for (Size column = 0; step[RECORD] && column < p->columns; column++) {
            March own = from_column(p, column);
            record(&own, step[LENGTH], lines);
            lines += line_count(p) * p->n;
        }
    }
}

static void lay_out(March *p, Workspace *space, Size blocks)
{
    Size size = p->n * p->m, area = p->m * p->m;
    p->factors = reserve(space, blocks * area);
    p->saved = reserve(space, p->columns * column_size(p));
    p->multiplier = reserve(space, p->columns * column_size(p));
    p->right = reserve(space, p->reads_time ? p->columns * size : 0);
    p->moved = reserve(space, (p->mixed > p->fields ? p->mixed : p->fields) * size);
    p->tile = reserve(space, TILE * size);
    p->images = reserve(space, PRODUCTS * size);
    p->scratch = reserve(space, (p->half_band + 1) * area + 2 * TILE * p->m);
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
        /* `saved`, `multiplier` and `right` lie end to end. */
        memset(p->saved, 0, (p->moved - p->saved) * sizeof(double));
        run(p);
    }
    free(space.start);
    free(p->first);
    return status;
}

/* Checks the maps, rows and columns that the program names, and returns how many of its steps record. */
static Size check_program(Arguments *arguments, const March *p)
{
    Size records = 0;
    for (Size k = 0; !arguments->failed && k < p->steps; k++) {
        const double *step = p->program + k * STEP_ENTRIES;
        if (step[ACTION] == REMAP)
            require(arguments, step[MAP] >= 0 && step[MAP] < p->maps, "a step names an unknown map");
        require(arguments, step[ROW] >= 0 && step[ROW] < p->rows, "a step names an unknown row of the leverage");
        require(arguments, step[WAITING] >= 0 && step[WAITING] < p->columns && (Size)step[WAITING] % p->mixed == 0,
                "a step leaves no columns, or part of a group");
        records += step[RECORD] != 0;
    }
    return records;
}

/* (least_gain, same_length, reads_time, is_transposed, bands, couplings, program, leverage,
 * leverage_slopes, obstacle, share_above, kink_quadrature, map_first, map_weights, map_sources,
 * map_mixing, map_offsets, readout, state, history) */
static void read_march(Arguments *a, March *p)
{
    p->least_gain = next_number(a), p->same_length = next_number(a);
    p->reads_time = next_number(a) != 0, p->is_transposed = next_number(a) != 0;
    Py_ssize_t bands[] = {ORDERS, ANY, ANY}, couplings[] = {ANY, PRODUCTS, ANY, ANY};
    Py_ssize_t program[] = {ANY, STEP_ENTRIES};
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
    Py_ssize_t obstacle[] = {ANY, p->n};
    p->obstacle = next_array(a, "obstacle", DOUBLES, 2, obstacle);
    p->columns = obstacle[0];
    p->share_above = next_array(a, "share_above", DOUBLES, 1, SHAPE(p->n));
    require(a, p->half_band >= 1 && p->half_band < MOST_NODES, "the degree is out of range");
    Py_ssize_t quadrature[] = {2, ANY, p->half_band + 1};
    p->kink_quadrature = next_array(a, "kink_quadrature", DOUBLES, 3, quadrature);
    p->kink_points = quadrature[1];
    Py_ssize_t maps[] = {ANY, p->n, ANY};
    p->map_first = next_array(a, "map_first", INDICES, 2, maps);
    p->map_weights = next_array(a, "map_weights", DOUBLES, 3, maps);
    Py_ssize_t mixing[] = {maps[0], ANY, p->n, ANY};
    p->map_sources = next_array(a, "map_sources", INDICES, 3, mixing);
    p->map_mixing = next_array(a, "map_mixing", DOUBLES, 4, mixing);
    p->map_offsets = next_array(a, "map_offsets", DOUBLES, 3, mixing);
    p->mixed = mixing[1], p->map_terms = mixing[3];
    require(a, p->mixed >= 1 && p->columns % p->mixed == 0, "the maps' groups do not divide the columns");
    require(a, p->map_terms >= 1 && p->map_terms <= p->mixed, "a map mixes more columns than its group has");
    require_indices(a, p->map_sources, maps[0] * p->mixed * p->n, p->mixed - p->map_terms + 1);
    p->maps = maps[0], p->map_points = maps[2];
    require(a, p->maps == 0 || p->map_points >= 1, "a map needs weights");
    require_indices(a, p->map_first, p->maps * p->n, p->n - p->map_points + 1);
    p->readout = next_array(a, "readout", DOUBLES, 2, SHAPE(2, p->m));
    p->state = next_array(a, "state", OUTPUT, 4, SHAPE(p->columns, p->fields, p->n, p->m));
    p->records = check_program(a, p);
    p->history = next_array(a, "history", OUTPUT, 4, SHAPE(p->records, p->columns, line_count(p), p->n));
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
