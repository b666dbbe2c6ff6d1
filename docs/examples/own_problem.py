"""Convection and diffusion on a square, with a source and a family of initial values."""

from heston_rb import method  # First, because it loads MPI ahead of DOLFINx.

# isort: split
import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

domain = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
space = fem.functionspace(domain, ("Lagrange", 1))
u, z = ufl.TrialFunction(space), ufl.TestFunction(space)
laplace = ufl.inner(ufl.grad(u), ufl.grad(z)) * ufl.dx

problem = method.ParabolicProblem(
    space=space,
    mass=u * z * ufl.dx,
    energy=laplace,
    terms=[
        method.Term(laplace, lambda mu: mu["diffusion"]),
        method.Term(u.dx(0) * z * ufl.dx, lambda mu: mu["speed"]),
    ],
    sources=[method.Term(z * ufl.dx, profile=np.cos)],
    boundary=lambda x: np.isclose(x[0] * (1 - x[0]) * x[1] * (1 - x[1]), 0),
    time=method.TimeGrid.uniform(0.2, 20),
    degrees={"diffusion": 1, "speed": 1},
)
box = method.Box.of(diffusion=(0.5, 1.5), speed=(-2.0, 2.0))

with method.Truth(problem) as truth:
    # The initial value is a parameter too: any combination of these rows.
    x, y = truth.points[:2]
    family = np.array([np.sin(k * np.pi * x) * np.sin(np.pi * y) * truth.free for k in (1, 2, 3)])

    stability = method.rigorous_stability(truth, box)
    training = [box.point(point) for point in box.sample(100, seed=0, on_faces=0.2)]
    initial = method.initial_pod(truth, family)
    reduced = method.reduce(truth, initial, training, tolerance=1e-4, stability=stability)

    mu, coefficients = {"diffusion": 0.8, "speed": 1.3}, np.array([1.0, -0.5, 0.2])
    solution = reduced.solve(mu, coefficients)
    exact = method.solve(truth, mu, coefficients @ family)
    error = method.trial_norm(truth, exact - solution.trajectory())
    bound = solution.error_bound(stability)
    print(f"N = {reduced.size}: error {error:.1e} <= bound {bound:.1e}")
