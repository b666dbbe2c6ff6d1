"""Convection and diffusion on a square, with a source and a family of initial values.

docs/method.md walks through it. It writes square.hrp, convergence.png and a series for ParaView.
"""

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
)
box = method.Box.of(diffusion=(0.5, 1.5), speed=(-2.0, 2.0))


def wave(k):
    return lambda x: np.sin(k * np.pi * x[0]) * np.sin(np.pi * x[1])


truth = method.Truth(problem)
reduced = method.reduce(
    truth,
    method.initial_pod(truth, [wave(1), wave(2), wave(3)]),
    training=[box.point(point) for point in box.sample(100, seed=0, on_faces=0.2)],
    tolerance=1e-4,
    stability=method.coercive_stability(truth, box),
    outputs={
        "mean": method.Output(form=z * ufl.dx, time=[0.1, 0.2], dual_tolerance=1e-3),
        "centre": method.Output(at=[0.5, 0.5], dual_tolerance=1e-3),
    },
)
print(reduced)
reduced.plot("convergence.png")

mu = {"diffusion": 0.8, "speed": 1.3}
solution = reduced.solve(mu, [1.0, -0.5, 0.2])
print("means", solution.outputs["mean"], "within", solution.output_bounds()["mean"])
print("their slopes by the speed", solution.output_gradients()["mean"]["speed"])

exact = method.solve(truth, mu, lambda x: wave(1)(x) - 0.5 * wave(2)(x) + 0.2 * wave(3)(x))
error, bound = method.trial_norm(truth, exact - solution.trajectory()), solution.error_bound()
print(f"error {error:.1e} <= bound {bound:.1e}")
truth.close()

dome = reduced.solve(mu, initial=lambda x: 16 * x[0] * (1 - x[0]) * x[1] * (1 - x[1]))
print(f"misfit {dome.initial_residual:.1e}, bound {dome.error_bound():.1e}")
print(f"centre {dome.outputs['centre']:.5f} within {dome.output_bounds()['centre']:.1e}")
final = dome.function()
dome.write("dome.pvd")

reduced.save("square.hrp")

opened = method.load_reduced("square.hrp")
sweep = opened.solve({"diffusion": np.linspace(0.5, 1.5, 1000), "speed": 1.3}, [1.0, 0.0, 0.0])
print(sweep.outputs["mean"].shape, f"within {sweep.output_bounds()['mean'].max():.1e}")
