/* One patch's reduced solves and read-out. rb/kernel.py lays out the arrays, and rb/patch.py is
 * the reference.
 *
 * One solve is bound by memory, so the Gram blocks are packed triangles and the read-out's core is
 * held in the narrowest integers that keep it exact. Several sets share each pass over both. */
#include "arguments.h"
#include "dense.h"
#include "valuation.h"

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* Stencils have at most POINTS nodes, and their weights are padded with zeros to STENCIL. */
enum { POINTS = 6, STENCIL = 8, ORDERS = 4, TILE = 32, SETS_PER_PASS = 8, MOST_TERMS = 7 };
/* In bytes: see fetch_ahead. */
enum { CORE_AHEAD = 4096 };

typedef struct {
    Size count, points, rank;
    const double *nodes, *polynomials, *basis, *constants;
    const Py_ssize_t *bins;
} Axis;

typedef struct {
    Size terms, pairs, width, triangle, tiles, shapes, error_shape[4];
    double round_off, usual_residual;
    const double *blocks, *term_norms, *defects, *errors, *quanta, *wide;
    const Py_ssize_t *depths;
    const int16_t *shorts;
    const int8_t *bytes;
    Axis t, x, v;
} Patch;

typedef struct {
    Size sets, count, vectors;
    const double *v0, *betas, *thetas, *slopes, *t, *x;
    const Py_ssize_t *place;
    const unsigned char *digital;
    double *table, *gains, *ceilings, *defects;
} Query;

typedef struct {
    double *weights, *triangles, *factor, *images, *y, *scaled, *tile, *cores, *layers, *small;
    double *tables, *in_time;
} Work;

/* Axis.locate for one point. Returns the first node of the stencil. */
INLINE Size locate(const Axis *axis, double at, int orders, double weights[][STENCIL])
{
    Size interval = interval_of(axis->nodes, axis->count, at);
    double offset = at - axis->nodes[interval];
    for (int d = 0; d < orders; d++) {
        const double *table = axis->polynomials + (d * (axis->count - 1) + interval) * POINTS * STENCIL;
        UNROLLED for (int j = 0; j < STENCIL / LANES; j++) {
            Lanes sum = {0};
            UNROLLED for (int power = POINTS - 1; power >= 0; power--)
                sum = sum * offset + ((const Lanes *)(table + power * STENCIL))[j];
            ((Lanes *)weights[d])[j] = sum;
        }
    }
    return stencil_start(interval, axis->count, axis->points);
}

/* What a stencil makes of an error of 1 in the energy norm, and of 1 at each node. */
typedef struct {
    double energy, nodal;
} Gain;

INLINE Gain amplified(Gain gain, const Axis *axis, Size first, const double *weights)
{
    double energy = 0, nodal = 0;
    for (Size node = 0; node < axis->points; node++) {
        energy += fabs(weights[node]) * axis->constants[first + node];
        nodal += fabs(weights[node]);
    }
    return (Gain){gain.energy * energy, gain.nodal * nodal};
}

/* The Gram matrix is packed by rows of its upper triangle. Returns row n, indexed by column. */
INLINE const double *packed_row(const double *triangle, Size width, Size n)
{
    return triangle + n * width - n * (n + 1) / 2;
}

/* Cholesky's U with U^T U = the Gram matrix without its first row and column, four rows at a time.
 * The diagonal is kept inverted. Returns nonzero unless the matrix is positive definite. */
INLINE int cholesky(const double *triangle, Size width, double *u, double *columns)
{
    Size size = width - 1, stride = padded(size);
    for (Size top = 0; top < size; top += 4) {
        double *rows = u + top * stride;
        memset(rows, 0, 4 * stride * sizeof(double));
        for (Size i = top; i < top + 4 && i < size; i++)
            memcpy(u + i * stride + i, packed_row(triangle, width, i + 1) + i + 1, (size - i) * sizeof(double));
        for (Size k = 0; k < top; k++)
            UNROLLED for (Size i = 0; i < 4; i++)
                columns[i * top + k] = u[k * stride + top + i];
        multiply(4, stride - top, top, columns, top, u + top, stride, rows + top, stride, SUBTRACT);
        for (Size i = top; i < top + 4 && i < size; i++) {
            double *restrict row = u + i * stride;
            for (Size k = top; k < i; k++) {
                double share = u[k * stride + i];
                for (Size j = top; j < stride; j += LANES)
                    *(Lanes *)(row + j) -= share * *(Lanes *)(u + k * stride + j);
            }
            if (!(row[i] > 0))
                return 1;
            double reciprocal = 1 / sqrt(row[i]);
            for (Size j = top; j < stride; j += LANES)
                *(Lanes *)(row + j) *= reciprocal;
            row[i] = reciprocal;
        }
    }
    return 0;
}

INLINE void cholesky_solve(const double *u, Size size, double *restrict y)
{
    Size stride = padded(size);
    for (Size i = 0; i < size; i++) {
        double solved = y[i] *= u[i * stride + i];
        for (Size j = i + 1; j < size; j++)
            y[j] -= solved * u[i * stride + j];
    }
    for (Size i = size - 1; i >= 0; i--)
        y[i] = (y[i] - dot(u + i * stride + i + 1, y + i + 1, size - i - 1)) * u[i * stride + i];
}

/* The derivatives of the coefficients y, into the rows after y. */
INLINE void solve_slopes(const Patch *p, const Work *w, const double *thetas, const double *slopes, double *y)
{
    Size width = p->width, stride = padded(width);
    memset(w->images, 0, p->pairs * stride * sizeof(double));
    for (Size pair = 0; pair < p->pairs; pair++) {
        double *restrict image = w->images + pair * stride;
        for (Size n = 0; n < width; n++) {
            const double *row = packed_row(p->blocks + pair * p->triangle, width, n);
            image[n] += dot(row + n, y + n, width - n);
            for (Size j = n + 1; j < width; j++)
                image[j] += y[n] * row[j];
        }
    }
    double weights[DIRECTIONS * MOST_TERMS * (MOST_TERMS + 1) / 2], *weight = weights;
    for (const double *slope = slopes; slope < slopes + DIRECTIONS * p->terms; slope += p->terms)
        for (Size a = 0; a < p->terms; a++)
            for (Size b = a; b < p->terms; b++)
                *weight++ = -slope[a] * thetas[b] - slope[b] * thetas[a];
    multiply(DIRECTIONS, stride, p->pairs, weights, p->pairs, w->images, stride, y + stride, stride, ASSIGN);
    for (Size d = 1; d <= DIRECTIONS; d++) {
        y[d * stride] = 0;
        cholesky_solve(w->factor, width - 1, y + d * stride + 1);
    }
}

/* ReducedSystem.solve for one set, whose first coefficient is 1. Returns the residual, or -1. */
VECTORISED static double solve(const Patch *p, const Query *q, const Work *w, Size set,
                               const double *triangle, double *y)
{
    Size width = p->width;
    const double *thetas = q->thetas + set * p->terms;
    if (cholesky(triangle, width, w->factor, w->images))
        return -1;
    y[0] = 1;
    for (Size n = 1; n < width; n++)
        y[n] = -triangle[n];
    cholesky_solve(w->factor, width - 1, y + 1);

    double square = 0, scale = 0, defect = 0;
    for (Size n = 0; n < width; n++) {
        const double *row = packed_row(triangle, width, n);
        double norms = 0;
        for (Size a = 0; a < p->terms; a++)
            norms += fabs(thetas[a]) * p->term_norms[a * width + n];
        square += y[n] * (row[n] * y[n] + 2 * dot(row + n + 1, y + n + 1, width - n - 1));
        scale += norms * fabs(y[n]);
        defect += fabs(y[n]) * p->defects[n];
    }
    square = square < 0 ? 0 : square;
    q->ceilings[set] = sqrt(square + p->round_off * scale * scale);
    q->defects[set] = defect;
    if (q->vectors > 1)
        solve_slopes(p, w, thetas, q->slopes + set * DIRECTIONS * p->terms, y);
    return sqrt(square);
}

/* cores = y times the core, for `vectors` rows of y, one tile of columns at a time. */
VECTORISED static void contract(const Patch *p, const Work *w, Size vectors)
{
    Size width = p->width, stride = padded(width), size = p->tiles * TILE;
    const double *wide = p->wide;
    const int16_t *shorts = p->shorts;
    const int8_t *bytes = p->bytes;
    for (Size k = 0; k < vectors; k++)
        for (Size n = 0; n < width; n++)
            w->scaled[k * stride + n] = w->y[k * stride + n] * p->quanta[n];
    for (Size tile = 0; tile < p->tiles; tile++) {
        Size wide_end = p->depths[2 * tile] * TILE, short_end = p->depths[2 * tile + 1] * TILE;
        if (vectors == 1) {
            /* A single vector uses each entry once, so it is widened in a register. */
            double sums[TILE] = {0};
            const double *y = w->scaled;
            for (Size i = 0; i < wide_end; i += TILE, y++) {
                fetch_ahead(wide + i, TILE * sizeof(*wide), CORE_AHEAD);
                for (int j = 0; j < TILE; j++)
                    sums[j] += *y * wide[i + j];
            }
            for (Size i = 0; i < short_end - wide_end; i += TILE, y++) {
                fetch_ahead(shorts + i, TILE * sizeof(*shorts), CORE_AHEAD);
                for (int j = 0; j < TILE; j++)
                    sums[j] += *y * shorts[i + j];
            }
            for (Size i = 0; i < width * TILE - short_end; i += TILE, y++) {
                fetch_ahead(bytes + i, TILE * sizeof(*bytes), CORE_AHEAD);
                for (int j = 0; j < TILE; j++)
                    sums[j] += *y * bytes[i + j];
            }
            memcpy(w->cores + tile * TILE, sums, sizeof(sums));
        } else {
            double *restrict widened = w->tile;
            memcpy(widened, wide, wide_end * sizeof(double));
            for (Size i = wide_end; i < short_end; i++)
                widened[i] = shorts[i - wide_end];
            for (Size i = short_end; i < width * TILE; i++)
                widened[i] = bytes[i - short_end];
            multiply(vectors, TILE, width, w->scaled, stride, widened, TILE, w->cores + tile * TILE, size, ASSIGN);
        }
        wide += wide_end, shorts += short_end - wide_end, bytes += width * TILE - short_end;
    }
}

/* Fills tables[field][t rank][x node]: the value, then d/dv0 and the operator's derivatives. */
static void tabulate(const Patch *p, const Work *w, Size vectors, const double *cores, Size v_first,
                     double v_weights[][STENCIL])
{
    Size layer = p->shapes * p->x.rank, core_row = p->tiles / p->t.rank * TILE, nodes = padded(p->x.count);
    multiply(vectors > 1 ? 2 : 1, layer, p->v.points, v_weights[0], STENCIL, p->v.basis + v_first * layer,
             layer, w->layers, layer, ASSIGN);
    for (Size field = 0; field < (vectors > 1 ? vectors + 1 : 1); field++) {
        const double *core = cores + (field ? field - 1 : 0) * p->tiles * TILE;
        multiply(p->t.rank, p->x.rank, p->shapes, core, core_row, w->layers + (field == 1) * layer,
                 p->x.rank, w->small, p->x.rank, ASSIGN);
        multiply(p->t.rank, nodes, p->x.rank, w->small, p->x.rank, p->x.basis, nodes,
                 w->tables + field * p->t.rank * nodes, nodes, ASSIGN);
    }
}

/* The STENCIL values from x node `first` on, at the time whose weights are `in_time`. */
INLINE void along_x(const Patch *p, const double *table, const double *in_time, Size first, double *along)
{
    multiply_tile(1, STENCIL, p->t.rank, in_time, 0, table + first, padded(p->x.count), along, 0, ASSIGN);
}

/* Reads the `count` rows of one set from its tables. */
VECTORISED static void read_rows(const Patch *p, const Query *q, const Work *w, Size set, const Size *rows,
                                 Size count, Size v_first, Gain v_gain, double growth)
{
    int derivatives = q->vectors > 1;
    Size rank = padded(p->t.rank), table_size = p->t.rank * padded(p->x.count), t_first = 0;
    double last_t = NAN, wt[2][STENCIL], wx[ORDERS][STENCIL], along[STENCIL];
    double error = q->ceilings[set] / q->betas[set];
    Gain t_gain = v_gain;
    for (const Size *next = rows; next < rows + count; next++) {
        double *out = q->table + *next;
        if (q->t[*next] != last_t) {
            t_first = locate(&p->t, last_t = q->t[*next], 1 + derivatives, wt);
            multiply(1 + derivatives, rank, p->t.points, wt[0], STENCIL, p->t.basis + t_first * rank, rank,
                     w->in_time, rank, ASSIGN);
            t_gain = amplified(v_gain, &p->t, t_first, wt[0]);
        }
        /* A digital reads u - u_x. */
        int digital = q->digital[*next] != 0;
        Size x_first = locate(&p->x, q->x[*next], 1 + 2 * derivatives + digital, wx);
        for (int d = 0; digital && d <= 2 * derivatives; d++)
            for (Size node = 0; node < STENCIL; node++)
                wx[d][node] -= wx[d + 1][node];

        along_x(p, w->tables, w->in_time, x_first, along);
        out[VALUE * q->count] = dot(along, wx[0], STENCIL);
        if (derivatives) {
            out[D_X_BOUND * q->count] = NAN;
            out[D_X * q->count] = dot(along, wx[1], STENCIL);
            out[D_XX * q->count] = dot(along, wx[2], STENCIL);
            along_x(p, w->tables, w->in_time + rank, x_first, along);
            out[D_MATURITY * q->count] = dot(along, wx[0], STENCIL);
            for (Size field = 1; field <= 1 + DIRECTIONS; field++) {
                along_x(p, w->tables + field * table_size, w->in_time, x_first, along);
                /* By v0, and then by the directions, of which the last is the rate. */
                out[(field <= DIRECTIONS ? D_V0 + field - 1 : D_RATE) * q->count] = dot(along, wx[0], STENCIL);
            }
        }

        Size bin = digital * p->error_shape[1] + p->t.bins[digital * p->t.count + t_first + p->t.points / 2];
        bin = bin * p->error_shape[2] + p->x.bins[digital * p->x.count + x_first + p->x.points / 2];
        bin = bin * p->error_shape[3] + p->v.bins[digital * p->v.count + v_first + p->v.points / 2];
        out[ESTIMATE * q->count] = p->errors[bin] * growth;
        Gain gain = amplified(t_gain, &p->x, x_first, wx[0]);
        out[INDICATOR * q->count] = out[BOUND * q->count] = gain.energy * error + gain.nodal * q->defects[set];
        q->gains[*next] = gain.energy;
    }
}

/* Solves and reads the sets from `first` on. `rows` is sorted by set, and set s starts at starts[s]. */
static int run_pass(const Patch *p, const Query *q, const Work *w, Size first, Size sets,
                    const Size *rows, const Size *starts)
{
    double residuals[SETS_PER_PASS], *weight = w->weights;
    for (const double *thetas = q->thetas + first * p->terms; weight < w->weights + sets * p->pairs; thetas += p->terms)
        for (Size a = 0; a < p->terms; a++)
            for (Size b = a; b < p->terms; b++)
                *weight++ = thetas[a] * thetas[b];
    multiply(sets, p->triangle, p->pairs, w->weights, p->pairs, p->blocks, p->triangle, w->triangles,
             p->triangle, ASSIGN);
    for (Size k = 0; k < sets; k++) {
        double *y = w->y + k * q->vectors * padded(p->width);
        if ((residuals[k] = solve(p, q, w, first + k, w->triangles + k * p->triangle, y)) < 0)
            return SINGULAR;
    }
    contract(p, w, sets * q->vectors);
    for (Size k = 0, set = first; k < sets; k++, set++) {
        double wv[2][STENCIL];
        Size v_first = locate(&p->v, q->v0[set], 2, wv);
        tabulate(p, w, q->vectors, w->cores + k * q->vectors * p->tiles * TILE, v_first, wv);
        read_rows(p, q, w, set, rows + starts[set], starts[set + 1] - starts[set], v_first,
                  amplified((Gain){1, 1}, &p->v, v_first, wv[0]), fmax(residuals[k] / p->usual_residual, 1));
    }
    return DONE;
}

static Size table_entries(const Patch *p, const Query *q)
{
    return (q->vectors > 1 ? q->vectors + 1 : 1) * p->t.rank * padded(p->x.count);
}

static Work lay_out(const Patch *p, const Query *q, Size sets, Workspace *space)
{
    Size stride = padded(p->width), vectors = sets * q->vectors;
    Work w;
    w.weights = reserve(space, sets * p->pairs);
    w.triangles = reserve(space, sets * p->triangle);
    w.factor = reserve(space, stride * stride);
    w.images = reserve(space, (p->pairs + 4) * stride);
    w.y = reserve(space, vectors * stride);
    w.scaled = reserve(space, vectors * stride);
    w.tile = reserve(space, p->width * TILE);
    w.cores = reserve(space, vectors * p->tiles * TILE);
    w.layers = reserve(space, 2 * p->shapes * p->x.rank);
    w.small = reserve(space, p->t.rank * p->x.rank);
    /* A padded stencil may read beyond the last table, with weights of zero. */
    w.tables = reserve(space, table_entries(p, q) + STENCIL);
    w.in_time = reserve(space, 2 * padded(p->t.rank));
    return w;
}

static int allocate_and_run(const Patch *p, const Query *q)
{
    Size per_pass = q->vectors > 1 ? 2 : SETS_PER_PASS;
    per_pass = per_pass < q->sets ? per_pass : q->sets;
    Workspace measured = {NULL, 0};
    lay_out(p, q, per_pass, &measured);
    Workspace space = {malloc(workspace_bytes(&measured)), 0};
    Size *starts = calloc(q->sets + 2 + q->count, sizeof(Size));
    int status = space.start && starts ? DONE : OUT_OF_MEMORY;
    if (status == DONE) {
        Work w = lay_out(p, q, per_pass, &space);
        memset(w.tables + table_entries(p, q), 0, STENCIL * sizeof(double));
        /* A counting sort of the rows by set. */
        Size *rows = starts + q->sets + 2;
        for (Size row = 0; row < q->count; row++)
            starts[q->place[row] + 2]++;
        for (Size set = 0; set < q->sets; set++)
            starts[set + 2] += starts[set + 1];
        for (Size row = 0; row < q->count; row++)
            rows[starts[q->place[row] + 1]++] = row;
        for (Size first = 0; first < q->sets && status == DONE; first += per_pass)
            status = run_pass(p, q, &w, first, q->sets - first < per_pass ? q->sets - first : per_pass, rows, starts);
    }
    free(space.start);
    free(starts);
    return status;
}

/* Reads (nodes, polynomials, constants, bins). `bin_count` is the error table's length this way. */
static void read_axis(Arguments *a, Axis *axis, Size points, Size bin_count)
{
    Py_ssize_t count = ANY;
    axis->nodes = next_array(a, "nodes", DOUBLES, 1, &count);
    require(a, count >= 2, "an axis needs two nodes");
    axis->count = count, axis->points = count < points ? count : points;
    axis->polynomials = next_array(a, "polynomials", DOUBLES, 4, SHAPE(ORDERS, count - 1, POINTS, STENCIL));
    axis->constants = next_array(a, "constants", DOUBLES, 1, &count);
    axis->bins = next_array(a, "bins", INDICES, 2, SHAPE(2, count));
    require_indices(a, axis->bins, 2 * count, bin_count);
}

static void read_core(Arguments *a, Patch *p)
{
    Py_ssize_t depths[] = {ANY, ANY, 2}, wide = 0, shorts = 0, bytes = 0;
    p->quanta = next_array(a, "quanta", DOUBLES, 1, SHAPE(p->width));
    p->depths = next_array(a, "depths", INDICES, 3, depths);
    p->t.rank = depths[0], p->tiles = depths[0] * depths[1];
    require(a, p->t.rank >= 1 && p->tiles >= 1, "the core is empty");
    require_indices(a, p->depths, 2 * p->tiles, p->width + 1);
    for (Size tile = 0; !a->failed && tile < p->tiles; tile++) {
        require(a, p->depths[2 * tile] <= p->depths[2 * tile + 1], "a tile's depths must increase");
        wide += p->depths[2 * tile];
        shorts += p->depths[2 * tile + 1] - p->depths[2 * tile];
        bytes += p->width - p->depths[2 * tile + 1];
    }
    p->wide = next_array(a, "wide", DOUBLES, 2, SHAPE(wide, TILE));
    p->shorts = next_array(a, "shorts", SHORTS, 2, SHAPE(shorts, TILE));
    p->bytes = next_array(a, "bytes", BYTES, 2, SHAPE(bytes, TILE));

    Py_ssize_t layers[] = {p->v.count, ANY, ANY};
    p->v.basis = next_array(a, "layers", DOUBLES, 3, layers);
    p->shapes = layers[1], p->x.rank = layers[2];
    require(a, p->shapes <= depths[1] * TILE && p->x.rank % ALIGNED == 0, "the layers do not fit the core");
    p->x.basis = next_array(a, "x_basis", DOUBLES, 2, SHAPE(p->x.rank, padded(p->x.count)));
    p->t.basis = next_array(a, "t_basis", DOUBLES, 2, SHAPE(p->t.count, padded(p->t.rank)));
}

static void read_patch(Arguments *a, Patch *p)
{
    Py_ssize_t norms[] = {ANY, ANY}, errors[] = {2, ANY, ANY, ANY};
    p->round_off = next_number(a);
    p->usual_residual = next_number(a);
    p->term_norms = next_array(a, "term_norms", DOUBLES, 2, norms);
    p->terms = norms[0], p->width = norms[1];
    require(a, p->terms >= 1 && p->terms <= MOST_TERMS && p->width >= 1, "the system has a wrong size");
    p->pairs = p->terms * (p->terms + 1) / 2, p->triangle = padded(p->width * (p->width + 1) / 2);
    p->blocks = next_array(a, "blocks", DOUBLES, 2, SHAPE(p->pairs, p->triangle));
    p->defects = next_array(a, "defects", DOUBLES, 1, SHAPE(p->width));
    p->errors = next_array(a, "errors", DOUBLES, 4, errors);
    for (int axis = 0; axis < 4; axis++)
        p->error_shape[axis] = errors[axis];
    read_axis(a, &p->t, 4, errors[1]);
    read_axis(a, &p->x, POINTS, errors[2]);
    read_axis(a, &p->v, POINTS, errors[3]);
    read_core(a, p);
}

static void read_query(Arguments *a, const Patch *p, Query *q)
{
    Py_ssize_t sets = ANY, count = ANY;
    q->v0 = next_array(a, "v0", DOUBLES, 1, &sets);
    q->betas = next_array(a, "betas", DOUBLES, 1, &sets);
    q->thetas = next_array(a, "thetas", DOUBLES, 2, SHAPE(sets, p->terms));
    Py_ssize_t slopes[] = {sets, ANY, p->terms};
    q->slopes = next_array(a, "slopes", DOUBLES, 3, slopes);
    require(a, slopes[1] == 0 || slopes[1] == DIRECTIONS, "slopes has the wrong shape");
    q->place = next_array(a, "place", INDICES, 1, &count);
    require_indices(a, q->place, count, sets);
    q->t = next_array(a, "t", DOUBLES, 1, &count);
    q->x = next_array(a, "x", DOUBLES, 1, &count);
    q->digital = next_array(a, "digital", FLAGS, 1, &count);
    q->table = next_array(a, "table", OUTPUT, 2, SHAPE(slopes[1] ? ALL_FIELDS : PLAIN_FIELDS, count));
    q->gains = next_array(a, "gains", OUTPUT, 1, &count);
    q->ceilings = next_array(a, "ceilings", OUTPUT, 1, &sets);
    q->defects = next_array(a, "defects", OUTPUT, 1, &sets);
    q->sets = sets, q->count = count, q->vectors = 1 + slopes[1];
}

/* The arrays of a patch, then those of a query, in the order of the readers above. */
PyObject *evaluate_patch(PyObject *module, PyObject *items)
{
    Arguments arguments;
    open_arguments(&arguments, items);
    Patch patch;
    Query query;
    read_patch(&arguments, &patch);
    read_query(&arguments, &patch, &query);
    int status = DONE;
    if (!arguments.failed) {
        Py_BEGIN_ALLOW_THREADS
        status = allocate_and_run(&patch, &query);
        Py_END_ALLOW_THREADS
    }
    return close_arguments(&arguments, status);
}
