"""The choice of PETSc's solver, and a user's options."""

from dense_problem import DenseProblem
from problems import BOX, sines, transport

# isort: split
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from heston_rb.forms import norms
from mpi4py import MPI
from petsc4py import PETSc

import heston_rb as hr
from heston_rb import method
from heston_rb.method.truth import linear, solver_choice
from heston_rb.method.truth.stepping import Propagator

MU = {"diffusion": 0.5, "speed": 0.3}


@pytest.fixture
def cube(monkeypatch):
    """A small cube, which counts as large."""
    monkeypatch.setattr(solver_choice, "_MOST_FACTORISED_IN_3D", 100)
    space = fem.functionspace(mesh.create_unit_cube(MPI.COMM_WORLD, 6, 6, 6), ("Lagrange", 1))
    u, z = ufl.TrialFunction(space), ufl.TestFunction(space)
    flat, forms = transport(), (norms.h1_seminorm(u, z), u.dx(0) * z * ufl.dx)
    terms = [replace(term, form=form) for term, form in zip(flat.terms, forms, strict=True)]
    return replace(flat, space=space, mass=norms.l2(u, z), energy=forms[0], terms=terms)


def checked_solver(truth, mu):
    """The type of the steps' solver, once its sweeps are seen to be exact in both directions."""
    dense, start = DenseProblem(truth.problem), truth.interpolate(lambda x: 1 + x[0] * x[1])
    with closing(Propagator(truth, truth.problem.thetas(mu))) as propagator:
        trajectory = np.array(list(propagator.states(start)))
        expected = dense.solve(mu, dense.whole(start))
        np.testing.assert_allclose(dense.whole(trajectory), expected, atol=1e-12)
        back = propagator.apply_transposed(propagator.solve_transposed(trajectory * truth.free))
        np.testing.assert_allclose(back, trajectory * truth.free, atol=1e-11)
        return propagator.solver(0)._ksp.getType()


@pytest.mark.parametrize(("speed", "kind"), [(0.0, "cg"), (0.3, "bcgs")])
def test_a_large_mesh_in_3d_is_solved_by_a_krylov_method(cube, speed, kind):
    with method.Truth(cube) as truth:
        assert checked_solver(truth, MU | {"speed": speed}) == kind


def test_a_factorisation_takes_over_where_that_fails(cube, monkeypatch):
    monkeypatch.setattr(solver_choice, "_MOST_ITERATIONS", 2)
    with method.Truth(cube) as truth:
        assert checked_solver(truth, MU) == "preonly"


def test_options_reach_their_own_truth_alone_and_leave_with_it(cube):
    before = set(PETSc.Options().getAll())
    options = {"ksp_type": "cg", "step_ksp_type": "gmres", "-pc_type": "jacobi"}
    with (
        method.Truth(cube, petsc_options=options) as chosen,
        method.Truth(cube, petsc_options={"pc_type": "lu"}) as direct,
        method.Truth(cube) as plain,
    ):
        kinds = [checked_solver(truth, MU) for truth in (chosen, direct, plain)]
        assert kinds == ["gmres", "preonly", "bcgs"]
        assert chosen._mass_inverse._ksp.getType() == "cg"
    assert set(PETSc.Options().getAll()) == before


def test_a_users_solver_is_never_replaced_and_a_misspelt_option_is_named(cube):
    options = {"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": 1, "ksp_rtoll": 1e-3}
    with pytest.warns(UserWarning, match="has not used ksp_rtoll of"):  # noqa: SIM117
        with method.Truth(cube, petsc_options=options) as truth, pytest.raises(hr.SolverError):
            method.solve(truth, MU, lambda x: x[1])


def test_the_residual_of_an_iterative_solve_enters_the_bound(monkeypatch):
    """Even solves that are let off with three digits leave a true bound."""
    problem, training = transport(60), [BOX.point(point) for point in BOX.sample(8, seed=0)]
    dense = DenseProblem(problem)
    monkeypatch.setattr(linear, "_ROUNDING", 1.0)
    options = {"riesz_ksp_type": "cg", "riesz_pc_type": "sor", "riesz_ksp_rtol": 1e-3}
    with method.Truth(problem, petsc_options=options) as truth, pytest.warns(match="round-off"):
        initial = method.initial_pod(truth, sines(truth, 1))
        reduced = method.reduce(truth, initial, training, tolerance=1e-9)
    assert reduced._reduction.system.round_off > 1e-7
    for mu in training:
        solution = reduced.solve(mu, [1.0])
        exact = dense.solve(mu, np.sin(np.pi * dense.points[0]))
        error = dense.norm(exact - dense.whole(solution.trajectory()))
        assert error <= solution.error_bound(dense.inf_sup(mu))
