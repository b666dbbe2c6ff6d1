/* Patch.evaluate in one call, because for a few hundred options numpy's overhead is most of its
 * cost. patch.py is the reference, and the tests hold the two together. BLAS and LAPACK are
 * scipy's, passed in by kernel.py, whose structures mirror these. Matrices are row-major. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* The rows of a jet, and one more for the constant that turns a norm into a price error. */
enum { VALUE, ESTIMATE, INDICATOR, BOUND, X, XX, V0, PLAIN_ROWS = 4, GREEK_ROWS = 13 };
enum { MOST_POINTS = 6, DIRECTIONS = 5, STRIP = 512 };

#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#define VECTORISED __attribute__((target_clones("avx2", "default")))
#else
#define VECTORISED
#endif

typedef struct {
    int64_t count, points;
    const double *nodes, *polynomials, *basis, *constants;
    const int64_t *stencils, *bins[2];
} Axis;

typedef struct {
    void (*gemm)(char *, char *, int *, int *, int *, double *, const double *, int *,
                 const double *, int *, double *, double *, int *);
    void (*gemv)(char *, int *, int *, double *, const double *, int *, const double *, int *,
                 double *, double *, int *);
    void (*potrf)(char *, int *, double *, int *, int *);
    void (*potrs)(char *, int *, int *, double *, int *, double *, int *, int *);
    int64_t terms, width, t_rank, shapes, x_rank, first_short, x_bins[2], v_bins[2];
    double round_off, usual_residual;
    const double *blocks, *term_norms, *core, *defects, *errors[2];
    const float *short_core;
    Axis t, x, v;
} Patch;

/* c = a b, or a b^T, for a of m x k and c of m x n. */
static void multiply(const Patch *p, int m, int n, int k, const double *a, const double *b,
                     int transposed, double *c)
{
    double one = 1, zero = 0;
    int unit = 1, b_width = transposed ? k : n, b_height = transposed ? n : k;
    char *form = transposed ? "T" : "N";
    if (m == 1)
        p->gemv(form, &b_width, &b_height, &one, b, &b_width, a, &unit, &zero, c, &unit);
    else
        /* Narrow strips take BLAS's path for small matrices, which does not copy b first. */
        for (int first = 0; first < n; first += STRIP) {
            int strip = n - first < STRIP ? n - first : STRIP;
            const double *part = b + (transposed ? first * k : first);
            p->gemm(form, "N", &strip, &m, &k, &one, part, &b_width, a, &k, &zero, c + first, &n);
        }
}

/* Four partial sums, since a compiler may not reorder one. */
static inline double dot(const double *a, const double *b, int64_t count)
{
    double sums[4] = {0, 0, 0, 0};
    int64_t i = 0;
    for (; i + 4 <= count; i += 4)
        for (int lane = 0; lane < 4; lane++)
            sums[lane] += a[i + lane] * b[i + lane];
    for (; i < count; i++)
        sums[0] += a[i] * b[i];
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

/* Axis.locate for one point. Returns the first node of the stencil. */
static inline int64_t locate(const Axis *axis, double at, int derivatives, double w[][MOST_POINTS])
{
    int64_t interval = 0, points = axis->points;
    for (int64_t span = axis->count - 1; span > 1; span -= span / 2)
        interval += axis->nodes[interval + span / 2] < at ? span / 2 : 0;
    double offset = at - axis->nodes[interval];
    for (int d = 0; d <= derivatives; d++) {
        const double *table = axis->polynomials + (d * (axis->count - 1) + interval) * points * points;
        for (int64_t node = 0; node < points; node++) {
            double sum = 0;
            for (int64_t power = points - 1; power >= 0; power--)
                sum = sum * offset + table[power * points + node];
            w[d][node] = sum;
        }
    }
    return axis->stencils[interval * points];
}

/* Multiplies `gains` by what these weights make of the nodal constants, and of ones. */
static inline void amplify(const Axis *axis, int64_t first, const double *w, double gains[2])
{
    double constant = 0, lebesgue = 0;
    for (int64_t node = 0; node < axis->points; node++) {
        constant += fabs(w[node]) * axis->constants[first + node];
        lebesgue += fabs(w[node]);
    }
    gains[0] *= constant;
    gains[1] *= lebesgue;
}

static inline void blend(const double *rows, int64_t width, const double *w, int64_t points,
                         double *restrict out)
{
    for (int64_t i = 0; i < width; i++)
        out[i] = w[0] * rows[i];
    for (int64_t node = 1; node < points; node++)
        for (int64_t i = 0; i < width; i++)
            out[i] += w[node] * rows[node * width + i];
}

/* ReducedSystem.solve for one set and one fixed function. Rows of y: the solution, then its
 * derivatives. Returns nonzero if the system is singular. */
static int solve(const Patch *p, const double *thetas, const double *slopes, double *y,
                 double *work, double *residual, double *ceiling)
{
    int terms = p->terms, width = p->width, size = width - 1, pairs = terms * (terms + 1) / 2;
    int failed = 0, one = 1, directions = DIRECTIONS;
    double *gram = work, *images = gram + width * width, *weights = images + pairs * width;
    for (int a = 0, pair = 0; a < terms; a++)
        for (int b = a; b < terms; b++)
            weights[pair++] = thetas[a] * thetas[b];
    multiply(p, 1, width * width, pairs, weights, p->blocks, 0, gram);
    double *matrix = gram + width + 1, *diagonal = images;
    for (int n = 0; n < width; n++)
        diagonal[n] = gram[n * width + n];
    p->potrf("L", &size, matrix, &width, &failed);
    if (failed)
        return 1;
    y[0] = 1;
    for (int n = 1; n < width; n++)
        y[n] = -gram[n];
    p->potrs("L", &size, &one, matrix, &width, y + 1, &width, &failed);

    /* y^T G y in full, from the triangle that the factorisation left alone. */
    double square = 0, scale = 0;
    for (int n = 0; n < width; n++) {
        double norms = 0;
        for (int a = 0; a < terms; a++)
            norms += fabs(thetas[a]) * p->term_norms[a * width + n];
        square += y[n] * (diagonal[n] * y[n] + 2 * dot(gram + n * width, y, n));
        scale += norms * fabs(y[n]);
    }
    *residual = sqrt(fmax(square, 0));
    *ceiling = sqrt(fmax(square, 0) + p->round_off * scale * scale);
    if (!slopes)
        return 0;

    multiply(p, 1, pairs * width, width, y, p->blocks, 1, images);
    for (int d = 0, pair = 0; d < DIRECTIONS; d++)
        for (int a = 0; a < terms; a++)
            for (int b = a; b < terms; b++)
                weights[pair++] = -slopes[d * terms + a] * thetas[b] - slopes[d * terms + b] * thetas[a];
    multiply(p, DIRECTIONS, width, pairs, weights, images, 0, y + width);
    p->potrs("L", &size, &directions, matrix, &width, y + width + 1, &width, &failed);
    for (int d = 1; d <= DIRECTIONS; d++)
        y[d * width] = 0;
    return 0;
}

/* y times the core, which is bound by memory. The stored core is so coarsely rounded that its rows
 * from `first_short` on fit single precision exactly; the sums are still in double. */
VECTORISED static void contract(const Patch *p, const double *y, double *restrict out)
{
    int64_t size = p->t_rank * p->shapes;
    multiply(p, 1, size, p->first_short, y, p->core, 0, out);
    for (int64_t n = p->first_short; n < p->width; n += 4) {
        const float *a = p->short_core + (n - p->first_short) * size;
        const float *b = a + size, *c = b + size, *d = c + size;
        double ya = y[n], yb = y[n + 1], yc = y[n + 2], yd = y[n + 3];
        for (int64_t i = 0; i < size; i++)
            out[i] += (ya * a[i] + yb * b[i]) + (yc * c[i] + yd * d[i]);
    }
}

/* Fills tables[field][x node][t rank]: the value, then d/dv0 and the operator's derivatives. */
static void tabulate(const Patch *p, const double *y, int greeks, int64_t v_first,
                     double v_weights[][MOST_POINTS], double *work, double *tables)
{
    int64_t core_size = p->t_rank * p->shapes, layer_size = p->shapes * p->x_rank;
    double *cores = work, *layers = cores + (1 + DIRECTIONS) * core_size, *small = layers + 2 * layer_size;
    if (greeks)
        multiply(p, 1 + DIRECTIONS, core_size, p->width, y, p->core, 0, cores);
    else
        contract(p, y, cores);
    for (int d = 0; d <= greeks; d++)
        multiply(p, 1, layer_size, p->v.points, v_weights[d], p->v.basis + v_first * layer_size, 0,
                 layers + d * layer_size);
    for (int field = 0; field < (greeks ? 2 + DIRECTIONS : 1); field++) {
        const double *core = cores + (field ? field - 1 : 0) * core_size;
        multiply(p, p->t_rank, p->x_rank, p->shapes, core, layers + (field == 1) * layer_size, 0, small);
        multiply(p, p->x.count, p->t_rank, p->x_rank, p->x.basis, small, 1,
                 tables + field * p->x.count * p->t_rank);
    }
}

/* `sets` holds a row (v0, beta, thetas, then their slopes if wanted) for each parameter set, and
 * `rows` the four rows place, t, x and digital. Returns 0, 1 if singular, or 2 if out of memory. */
VECTORISED int evaluate_patch(const Patch *p, int greeks, int64_t set_count, const double *sets,
                              int64_t count, const double *rows, double *out)
{
    int64_t width = p->width, rank = p->t_rank, pairs = p->terms * (p->terms + 1) / 2;
    int64_t fields = greeks ? 2 + DIRECTIONS : 1, table_size = p->x.count * rank;
    int64_t for_solve = (width + pairs) * width + DIRECTIONS * pairs;
    int64_t for_tables = (1 + DIRECTIONS) * rank * p->shapes + (2 * p->shapes + rank) * p->x_rank;
    int64_t kept = (1 + DIRECTIONS) * width + fields * table_size + 2 * rank;
    double *y = malloc(sizeof(double) * (kept + (for_solve > for_tables ? for_solve : for_tables)));
    if (!y)
        return 2;
    double *tables = y + (1 + DIRECTIONS) * width, *in_time = tables + fields * table_size;

    for (int64_t index = 0; index < set_count; index++) {
        const double *set = sets + index * (2 + p->terms * (greeks ? 1 + DIRECTIONS : 1));
        double residual, ceiling, defect = 0, v_gains[2] = {1, 1}, t_gains[2] = {1, 1}, last_t = NAN;
        double wv[2][MOST_POINTS], wt[2][MOST_POINTS], wx[4][MOST_POINTS], along[MOST_POINTS];
        if (solve(p, set + 2, greeks ? set + 2 + p->terms : NULL, y, y + kept, &residual, &ceiling)) {
            free(y);
            return 1;
        }
        for (int64_t n = 0; n < width; n++)
            defect += fabs(y[n]) * p->defects[n];
        int64_t v_first = locate(&p->v, set[0], greeks, wv), t_first = 0;
        amplify(&p->v, v_first, wv[0], v_gains);
        tabulate(p, y, greeks, v_first, wv, y + kept, tables);

        for (int64_t row = 0; row < count; row++) {
            if (rows[row] != index)
                continue;
            if (rows[count + row] != last_t) {
                t_first = locate(&p->t, last_t = rows[count + row], greeks, wt);
                for (int d = 0; d <= greeks; d++)
                    blend(p->t.basis + t_first * rank, rank, wt[d], p->t.points, in_time + d * rank);
                memcpy(t_gains, v_gains, sizeof t_gains);
                amplify(&p->t, t_first, wt[0], t_gains);
            }
            int digital = rows[3 * count + row] != 0;
            int64_t x_first = locate(&p->x, rows[2 * count + row], 2 * greeks + digital, wx);
            for (int d = 0; digital && d <= 2 * greeks; d++)
                for (int64_t node = 0; node < p->x.points; node++)
                    wx[d][node] -= wx[d + 1][node];

            /* The pass after the last field reads the value again, with the time derivative. */
            for (int64_t pass = 0; pass < fields + greeks; pass++) {
                const double *near = tables + pass % fields * table_size + x_first * rank;
                for (int64_t node = 0; node < p->x.points; node++)
                    along[node] = dot(near + node * rank, in_time + pass / fields * rank, rank);
                out[(pass ? V0 - 1 + pass : VALUE) * count + row] = dot(along, wx[0], p->x.points);
                for (int d = 1; !pass && d <= 2 * greeks; d++)
                    out[(X - 1 + d) * count + row] = dot(along, wx[d], p->x.points);
            }

            int64_t bin = p->t.bins[digital][t_first + p->t.points / 2];
            bin = bin * p->x_bins[digital] + p->x.bins[digital][x_first + p->x.points / 2];
            bin = bin * p->v_bins[digital] + p->v.bins[digital][v_first + p->v.points / 2];
            out[ESTIMATE * count + row] = p->errors[digital][bin] * fmax(residual / p->usual_residual, 1);
            double gains[2] = {t_gains[0], t_gains[1]};
            amplify(&p->x, x_first, wx[0], gains);
            out[INDICATOR * count + row] = out[BOUND * count + row] =
                gains[0] * ceiling / set[1] + gains[1] * defect;
            out[(greeks ? GREEK_ROWS : PLAIN_ROWS) * count + row] = gains[0];
        }
    }
    free(y);
    return 0;
}
