/* The arithmetic of the spectral engine's meshes and grids. Where they lie is decided in Python,
 * which also has the reference for each function. */
#include "arguments.h"
#include "dense.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

/* The fields of a Focus, as in spectral/foci.py. */
enum { LOW, HIGH, SCALE, PINNED, FOCUS_FIELDS };
/* The bands of a mesh, and the matrices of a grid, as in spectral/variance.py. */
enum { SECOND, FIRST, ZEROTH, ORDERS };
enum { ONE, V, D_V, V_D_V, V_D_VV, MATRICES };

INLINE double larger(double a, double b) { return a > b ? a : b; }
INLINE double smaller(double a, double b) { return a < b ? a : b; }

/* Adds the increasing `more` to the `count` increasing `points`, which have room for them. */
static Size merge(double *points, Size count, const double *more, Size added)
{
    Size old = count, left = added;
    for (Size place = count + added - 1; left; place--)
        points[place] = old && points[old - 1] > more[left - 1] ? points[--old] : more[--left];
    return count + added;
}

/* (low, high, offsets, foci, knots, points): see _sample_points in spectral/mesh_design.py. Writes
 * them to the start of `points`, and returns their number. */
PyObject *sample_points(PyObject *module, PyObject *items)
{
    Arguments a;
    open_arguments(&a, items);
    double low = next_number(&a), high = next_number(&a);
    Py_ssize_t offset_count = ANY, shape[] = {ANY, FOCUS_FIELDS}, knot_count = ANY;
    const double *offsets = next_array(&a, "offsets", DOUBLES, 1, &offset_count);
    const double *foci = next_array(&a, "foci", DOUBLES, 2, shape);
    const double *knots = next_array(&a, "knots", DOUBLES, 1, &knot_count);
    double *points = next_array(&a, "points", OUTPUT, 1, SHAPE(shape[0] * (offset_count + 1) + knot_count + 2));
    double *run = a.failed ? NULL : malloc((offset_count + knot_count + 1) * sizeof(double));
    if (!run)
        return close_arguments(&a, OUT_OF_MEMORY);
    Size count = 0, added = 0;
    points[count++] = low, points[count++] = high;
    for (Size k = 0; k < knot_count; k++)
        if (low < knots[k] && knots[k] < high)
            run[added++] = knots[k];
    count = merge(points, count, run, added);
    for (const double *focus = foci; focus < foci + shape[0] * FOCUS_FIELDS; focus += FOCUS_FIELDS) {
        added = 0;
        for (Size k = 0; k < offset_count; k++) {
            double x = focus[offsets[k] < 0 ? LOW : HIGH] + focus[SCALE] * offsets[k];
            if (low < x && x < high)
                run[added++] = x;
        }
        count = merge(points, count, run, added);
        count = merge(points, count, focus + LOW, low < focus[LOW] && focus[LOW] < high);
    }
    free(run);
    return close_with_count(&a, count);
}

VECTORISED static void least_squared_scales(const double *restrict x, Size count, const double *foci, Size focus_count,
                                            double *restrict squares)
{
    for (const double *focus = foci; focus < foci + focus_count * FOCUS_FIELDS; focus += FOCUS_FIELDS)
        for (Size k = 0; k < count; k++) {
            double middle = (x[k] + x[k + 1]) / 2;
            double distance = larger(larger(focus[LOW] - middle, middle - focus[HIGH]), 0);
            squares[k] = smaller(squares[k], focus[SCALE] * focus[SCALE] + distance * distance);
        }
}

/* (spacing, x, foci, longest, cells): see _count_cells in spectral/mesh_design.py. */
PyObject *count_cells(PyObject *module, PyObject *items)
{
    Arguments a;
    open_arguments(&a, items);
    double spacing = next_number(&a);
    Py_ssize_t count = ANY, shape[] = {ANY, FOCUS_FIELDS};
    const double *x = next_array(&a, "x", DOUBLES, 1, &count);
    const double *foci = next_array(&a, "foci", DOUBLES, 2, shape);
    require(&a, count >= 2, "a domain has two ends");
    int is_one = next_is_float(&a);
    double same = is_one ? next_number(&a) : 0;
    const double *longest = is_one ? NULL : next_array(&a, "longest", DOUBLES, 1, SHAPE(count - 1));
    double *cells = next_array(&a, "cells", OUTPUT, 1, &count);
    if (!a.failed) {
        for (Size k = 1; k < count; k++)
            cells[k] = is_one ? same * same : longest[k - 1] * longest[k - 1];
        least_squared_scales(x, count - 1, foci, shape[0], cells + 1);
        cells[0] = 0;
        for (Size k = 1; k < count; k++)
            cells[k] = cells[k - 1] + (x[k] - x[k - 1]) / (spacing * sqrt(cells[k]));
    }
    return close_arguments(&a, DONE);
}

/* The line through the points (from, to), at `at`. */
static double along(const double *from, const double *to, Size count, double at)
{
    Size k = interval_of(from, count, at);
    return at == from[k] ? to[k] : to[k] + (to[k + 1] - to[k]) / (from[k + 1] - from[k]) * (at - from[k]);
}

/* (factor, least, x, cells, fixed, lines): see _place_lines in spectral/mesh_design.py. Writes them
 * to the start of `lines`, and returns their number. */
PyObject *place_lines(PyObject *module, PyObject *items)
{
    Arguments a;
    open_arguments(&a, items);
    double factor = next_number(&a), least = next_number(&a);
    Py_ssize_t count = ANY, fixed_count = ANY, room = ANY;
    const double *x = next_array(&a, "x", DOUBLES, 1, &count);
    const double *cells = next_array(&a, "cells", DOUBLES, 1, &count);
    const double *fixed = next_array(&a, "fixed", DOUBLES, 1, &fixed_count);
    double *lines = next_array(&a, "lines", OUTPUT, 1, &room);
    require(&a, count >= 2 && fixed_count >= 2 && least >= 1, "a domain has two ends");
    Size placed = 0;
    for (Size k = 1; !a.failed && k < fixed_count; k++) {
        double first = along(x, cells, count, fixed[k - 1]), last = along(x, cells, count, fixed[k]);
        double between = larger(ceil((last - first) * factor), least);
        require(&a, placed + between < room, "the lines have no room");
        for (Size cell = 0; !a.failed && cell < between; cell++)
            lines[placed++] = cell ? along(cells, x, count, first + (last - first) * cell / between) : fixed[k - 1];
    }
    if (!a.failed)
        lines[placed++] = fixed[fixed_count - 1];
    return close_with_count(&a, placed);
}

/* (lines, points, weights, stiffness, convection, nodes, mass, share_above, bands): see _assemble in
 * spectral/mesh.py. The last three must hold zeros. */
PyObject *assemble_mesh(PyObject *module, PyObject *items)
{
    Arguments a;
    open_arguments(&a, items);
    Py_ssize_t line_count = ANY, size = ANY;
    const double *lines = next_array(&a, "lines", DOUBLES, 1, &line_count);
    const double *points = next_array(&a, "points", DOUBLES, 1, &size);
    const double *weights = next_array(&a, "weights", DOUBLES, 1, &size);
    const double *stiffness = next_array(&a, "stiffness", DOUBLES, 2, SHAPE(size, size));
    const double *convection = next_array(&a, "convection", DOUBLES, 2, SHAPE(size, size));
    require(&a, line_count >= 2 && size >= 2, "a mesh needs a cell");
    Size degree = size - 1, n = (line_count - 1) * degree + 3, width = 2 * degree + 1;
    double *nodes = next_array(&a, "nodes", OUTPUT, 1, SHAPE(n));
    double *mass = next_array(&a, "mass", OUTPUT, 1, SHAPE(n - 2));
    double *share_above = next_array(&a, "share_above", OUTPUT, 1, SHAPE(n));
    double *bands = next_array(&a, "bands", OUTPUT, 3, SHAPE(ORDERS, n, width));
    if (a.failed)
        return close_arguments(&a, DONE);

    double *second = bands + SECOND * n * width, *first = bands + FIRST * n * width;
    for (Size cell = 0; cell < line_count - 1; cell++) {
        double length = lines[cell + 1] - lines[cell];
        for (Size i = 0, node = 1 + cell * degree; i < size; i++, node++) {
            nodes[node] = lines[cell] + points[i] * length;
            mass[node - 1] += weights[i] * length;
            share_above[node] = i < degree ? weights[i] * length : 0;
            for (Size j = 0; j < size; j++) {
                second[node * width + degree + j - i] += stiffness[i * size + j] / length;
                first[node * width + degree + j - i] += convection[i * size + j];
            }
        }
    }
    for (Size node = 1; node < n - 1; node++) {
        double factor = node == 1 || node == n - 2 ? 0 : nodes[node] / mass[node - 1];
        share_above[node] /= mass[node - 1];
        for (Size k = node * width; k < (node + 1) * width; k++)
            second[k] *= -nodes[node] * factor, first[k] *= factor;
    }
    nodes[0] = 0, nodes[n - 1] = 2 * nodes[n - 2];
    share_above[0] = share_above[n - 1] = 1;
    for (Size node = 0; node < n; node++)
        bands[(ZEROTH * n + node) * width + degree] = 1;
    return close_arguments(&a, DONE);
}

/* (bottom, crowding, stretch, place of v0, drops_top, points, weights, slopes, coefficients, readout,
 * couplings): see _collocate in spectral/variance.py. */
PyObject *collocate(PyObject *module, PyObject *items)
{
    Arguments a;
    open_arguments(&a, items);
    double bottom = next_number(&a), crowding = next_number(&a), stretch = next_number(&a);
    double place = next_number(&a), drops_top = next_number(&a);
    Py_ssize_t m = ANY, shape[] = {ANY, MATRICES};
    const double *points = next_array(&a, "points", DOUBLES, 1, &m);
    require(&a, m >= ALIGNED && m % ALIGNED == 0, "the points must be a multiple of 4");
    const double *weights = next_array(&a, "weights", DOUBLES, 1, &m);
    const double *slopes = next_array(&a, "slopes", DOUBLES, 2, SHAPE(m, m));
    const double *coefficients = next_array(&a, "coefficients", DOUBLES, 2, shape);
    double *readout = next_array(&a, "readout", OUTPUT, 2, SHAPE(2, m));
    double *couplings = next_array(&a, "couplings", OUTPUT, 3, SHAPE(shape[0], m, m));
    Size area = m * m;
    double *matrices = a.failed ? NULL : calloc(MATRICES * area, sizeof(double)), total = 0;
    if (!matrices)
        return close_arguments(&a, OUT_OF_MEMORY);

    double *d_v = matrices + D_V * area, *v_d_v = matrices + V_D_V * area, *v_d_vv = matrices + V_D_VV * area;
    for (Size i = 0; i < m; i++) {
        double shifted = crowding * exp(stretch * points[i]), v = shifted - crowding + bottom;
        double slope = 1 / (stretch * shifted);
        matrices[ONE * area + i * m + i] = 1, matrices[V * area + i * m + i] = v;
        for (Size j = 0; j < m; j++) {
            d_v[j * m + i] = slope * slopes[i * m + j];
            v_d_v[j * m + i] = v * d_v[j * m + i];
        }
        total += readout[i] = weights[i] / (place == points[i] ? 1e-100 : place - points[i]);
    }
    multiply(m, m, m, d_v, m, v_d_v, m, v_d_vv, m, ASSIGN);
    for (Size j = 0; j < m; j++) {
        v_d_vv[j * m] = 0;
        if (drops_top)
            v_d_vv[j * m + m - 1] = 0;
        readout[j] /= total;
    }
    for (Size j = 0; j < m; j++)
        readout[m + j] = dot(d_v + j * m, readout, m);
    multiply(shape[0], area, MATRICES, coefficients, MATRICES, matrices, area, couplings, area, ASSIGN);
    free(matrices);
    return close_arguments(&a, DONE);
}
