"""An inverse problem: four conductivities of a plate, from noisy temperatures at eight sensors.

The readings are synthetic. They come from a finer mesh than the one that is reduced.
"""

from heston_rb import method  # First, because it loads MPI ahead of DOLFINx.

# isort: split
import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from scipy.optimize import least_squares

box = method.Box.of(a=(0.3, 3), b=(0.3, 3), c=(0.3, 3), d=(0.3, 3))
HIDDEN, NOISE = {"a": 0.5, "b": 2.0, "c": 1.0, "d": 1.4}, 1e-4
SENSORS = [(x, y) for x in (0.25, 0.75) for y in (0.125, 0.375, 0.625, 0.875)]
TIMES = [0.02, 0.05, 0.1]
OUTPUTS = {"sensors": method.Output(at=SENSORS, time=TIMES)}


def plate(cells):
    """It starts cold, is heated evenly, and its edge stays at 0."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    space = fem.functionspace(domain, ("Lagrange", 2))
    u, z, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(domain)
    laplace = ufl.inner(ufl.grad(u), ufl.grad(z))

    def quarter(name, left, low):
        is_inside = ufl.And(left * (0.5 - x[0]) > 0, low * (0.5 - x[1]) > 0)
        return method.Term(ufl.conditional(is_inside, laplace, 0) * ufl.dx, lambda mu: mu[name])

    return method.ParabolicProblem(
        space=space,
        mass=u * z * ufl.dx,
        energy=laplace * ufl.dx,
        terms=[quarter("a", 1, 1), quarter("b", -1, 1), quarter("c", 1, -1), quarter("d", -1, -1)],
        sources=[method.Term(z * ufl.dx)],
        boundary=lambda x: np.isclose(x[0] * (1 - x[0]) * x[1] * (1 - x[1]), 0),
        time=method.TimeGrid.uniform(0.1, 20).damped(),
    )


def reduced_plate(cells, training, tolerance):
    with method.Truth(plate(cells)) as truth:
        return method.reduce(
            truth,
            method.initial_pod(truth, [lambda x: 0 * x[0]]),
            training,
            tolerance=tolerance,
            stability=method.coercive_stability(truth, box),
            outputs=OUTPUTS,
        )


exact = reduced_plate(24, [HIDDEN], 1e-6).solve(HIDDEN).outputs["sensors"]
readings = exact + NOISE * np.random.default_rng(0).standard_normal(exact.shape)
training = [box.point(point) for point in box.sample(300, seed=0, on_faces=0.2)]
reduced = reduced_plate(12, training, 1e-4)


def misfits(values):
    return (reduced.solve(box.point(values)).outputs["sensors"] - readings).ravel() / NOISE


def jacobian(values):
    gradients = reduced.solve(box.point(values)).output_gradients()["sensors"]
    return np.column_stack([gradients[name].ravel() for name in box.names]) / NOISE


fit = least_squares(misfits, box.centre, jacobian, bounds=(box.lower, box.upper))
deviations = np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))

if MPI.COMM_WORLD.rank == 0:
    for name, found, deviation in zip(box.names, fit.x, deviations, strict=True):
        print(f"{name} = {found:.3f} +- {deviation:.3f}  hidden {HIDDEN[name]}")
