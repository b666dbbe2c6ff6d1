"""Small parabolic problems, and their matrices in dense form."""

from heston_rb import method

# isort: split
import math
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem, mesh
from heston_rb.forms import norms
from mpi4py import MPI

from heston_rb.engines.fem.heston import Norms, Setup
from heston_rb.method.spaces.mesh_lines import TensorMesh, graded_lines

MU = {"kappa": 1.5, "theta": 0.04, "sigma": 0.6, "rho": -0.6, "rate": 0.03, "dividend": 0.01}
BOX = method.Box.of(diffusion=(0.2, 1.0), speed=(-1.0, 1.0))


def interval(cells, degree=1):
    space = fem.functionspace(
        mesh.create_unit_interval(MPI.COMM_WORLD, cells), ("Lagrange", degree)
    )
    return (
        space,
        ufl.TrialFunction(space),
        ufl.TestFunction(space),
        ufl.SpatialCoordinate(space.mesh)[0],
    )


def on_interval(space, time, terms, sources=()):
    u, z = ufl.TrialFunction(space), ufl.TestFunction(space)
    return method.ParabolicProblem(
        space=space,
        mass=norms.l2(u, z),
        energy=norms.h1_seminorm(u, z),
        terms=terms,
        sources=sources,
        boundary=lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1),
        time=time,
    )


def transport(cells=24, time=None, rich=False):
    """Convection and diffusion; `rich` adds a source and makes the speed vary in time."""
    space, u, z, x = interval(cells)
    terms = [
        method.Term(norms.h1_seminorm(u, z), lambda mu: mu["diffusion"]),
        method.Term(
            u.dx(0) * z * ufl.dx, lambda mu: mu["speed"], (lambda t: 1 + t) if rich else None
        ),
    ]
    sources = [method.Term(x * z * ufl.dx, lambda mu: 1 + mu["speed"] ** 2, np.cos)] * rich
    return on_interval(space, time or method.TimeGrid.uniform(0.3, 8), terms, sources)


def sines(truth, count):
    return np.array([np.sin(k * np.pi * truth.points[0]) * truth.free for k in range(1, count + 1)])


def rotating(cells=6, degree=1):
    """A wind from any direction on a square. Its coefficients are no polynomials."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    space = fem.functionspace(domain, ("Lagrange", degree))
    u, z = ufl.TrialFunction(space), ufl.TestFunction(space)
    return method.ParabolicProblem(
        space=space,
        mass=norms.l2(u, z),
        energy=norms.h1_seminorm(u, z),
        terms=[
            method.Term(norms.h1_seminorm(u, z)),
            method.Term(u.dx(0) * z * ufl.dx, lambda mu: 3 * math.cos(mu["angle"])),
            method.Term(u.dx(1) * z * ufl.dx, lambda mu: 3 * np.sin(mu["angle"])),
        ],
        boundary=lambda x: np.isclose(x[0] * (1 - x[0]) * x[1] * (1 - x[1]), 0),
        time=method.TimeGrid.uniform(0.1, 5),
    )


def four_blocks(cells=8):
    """A conductivity for each quarter of a square."""
    problem = rotating(cells)
    u, z = ufl.TrialFunction(problem.space), ufl.TestFunction(problem.space)
    x = ufl.SpatialCoordinate(problem.space.mesh)

    def term(name, signs):
        left, low = (fem.Constant(problem.space.mesh, float(sign)) for sign in signs)
        is_inside = ufl.And(left * (0.5 - x[0]) > 0, low * (0.5 - x[1]) > 0)
        form = ufl.conditional(is_inside, ufl.inner(ufl.grad(u), ufl.grad(z)), 0) * ufl.dx
        return method.Term(form, lambda mu: mu[name])

    return replace(problem, terms=list(map(term, "abcd", [(1, 1), (1, -1), (-1, 1), (-1, -1)])))


def uneven(x, mu, exp=np.exp):
    return mu["diffusion"] * exp(mu["speed"] * x[0] ** 2)


def heater(x, mu, exp=np.exp):
    return exp(-20 * (x[0] - 0.5 - mu["speed"] / 4) ** 2)


def with_fields(cells=12, time=None, field=uneven):
    """A conductivity and a source that are not affine in the parameters."""
    space, u, z, _ = interval(cells)
    dx = ufl.dx(metadata={"quadrature_degree": 6})
    terms = [
        method.Term(u.dx(0) * z.dx(0) * dx, field=field),
        method.Term(u.dx(0) * z * dx, lambda mu: mu["speed"]),
    ]
    sources = [method.Term(z * dx, lambda mu: 1 + mu["diffusion"], np.cos, heater)]
    return on_interval(space, time or method.TimeGrid.uniform(0.3, 8), terms, sources)


def with_capacity(problem, field=None):
    """A heat capacity that depends on the parameters."""
    u, z = ufl.TrialFunction(problem.space), ufl.TestFunction(problem.space)
    form = u * z * ufl.dx(metadata={"quadrature_degree": 6})
    extra = method.Term(form, lambda mu: mu["speed"] ** 2, field=field)
    return replace(problem, mass_terms=[method.Term(problem.mass), extra])


def integral(truth):
    return ufl.TestFunction(truth.problem.space) * ufl.dx


def tiny_heston(**changes):
    lines = TensorMesh(
        graded_lines(-1, 1, [(0, 0.2)], 0.8, [0]), graded_lines(0, 1, [(0, 0.1)], 1.0), 2
    )
    time = method.TimeGrid.graded(0.5, 0.5, 2).weighted(0.2, 0.6)
    shape = Norms(
        x_scale=0.5, x_power=1, v_scale=0.1, v_power=2, edge=0.05, v_floor=0.01, reaction=2
    )
    return Setup(**{"mesh": lines, "time": time, "norms": shape, "forward": False, **changes})


def dense(truth, matrix):
    """The free rows and columns, in natural order."""
    columns = truth.gather(matrix.apply(np.eye(truth.size)[:, truth.natural]))
    free = truth.gather(truth.free) > 0
    return columns.T[np.ix_(free, free)]


def free_part(truth, vectors):
    return truth.gather(vectors)[..., truth.gather(truth.free) > 0]


def kronecker_system(truth, mu):
    """B, and the Gram matrices of X and Y', assembled from Kronecker products."""
    time, problem = truth.time, truth.problem
    mass, energy = dense(truth, truth.mass), dense(truth, truth.energy)
    nodes = np.eye(len(time) + 1)
    mean = time.implicitness[:, None] * nodes[1:] + (1 - time.implicitness[:, None]) * nodes[:-1]
    slope = (nodes[1:] - nodes[:-1]) / time.steps[:, None]
    steps = np.kron(slope, mass)
    for term, matrix in zip(problem.terms, truth.terms, strict=True):
        profile = np.array([term.profile(t) if term.profile else 1.0 for t in mean_times(time)])
        theta = term.coefficient(mu) if term.coefficient else 1.0
        steps += theta * np.kron(profile[:, None] * mean, dense(truth, matrix))
    system = np.vstack([np.kron(nodes[:1], mass), steps])
    measure, inverse = np.diag(time.steps * time.weights), np.linalg.inv(energy)
    trial = np.kron(mean.T @ measure @ mean, energy) + np.kron(
        slope.T @ measure @ slope, mass @ inverse @ mass
    )
    trial += time.weights[-1] * np.kron(np.outer(nodes[-1], nodes[-1]), mass)
    dual = np.kron(np.diag([0, *np.diag(measure)]), inverse) + np.kron(
        np.outer(nodes[0], nodes[0]), np.linalg.inv(mass)
    )
    return system, trial, dual


def mean_times(time):
    return (time.nodes[1:] + time.nodes[:-1]) / 2


def dense_inf_sup(truth, mu):
    system, trial, dual = kronecker_system(truth, mu)
    scaled = np.linalg.cholesky(dual).T @ system @ np.linalg.inv(np.linalg.cholesky(trial).T)
    return np.linalg.svd(scaled, compute_uv=False)[-1]


def order(errors):
    """The convergence order fitted over meshes that halve."""
    return -np.polyfit(np.arange(len(errors)), np.log2(errors), 1)[0]
