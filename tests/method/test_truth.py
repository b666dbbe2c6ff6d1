"""The truth solver against dense algebra and manufactured solutions. Also run on two ranks."""

from problems import (
    MU,
    free_part,
    interval,
    kronecker_system,
    on_interval,
    order,
    rotating,
    sines,
    tiny_heston,
    transport,
)

# isort: split
from dataclasses import replace

import numpy as np
import pytest
import QuantLib as ql
import ufl
from helpers import curves, quantlib_price
from heston_rb.forms import burgers, norms
from petsc4py import PETSc

import heston_rb as hr
from heston_rb import method
from heston_rb.engines.equation.nodal import Grid, read_nodal
from heston_rb.engines.fem.design import Resolution, Scope, design
from heston_rb.engines.fem.heston import Norms, heston_problem
from heston_rb.engines.fem.march import initial_value
from heston_rb.finance.choices import OptionType
from heston_rb.method.spaces.mesh_lines import TensorMesh
from heston_rb.method.truth.assembly import (
    assemble_matrix,
    assemble_scalar,
    assemble_vector,
    compile_form,
)
from heston_rb.method.truth.obstacle import ObstacleStepper
from heston_rb.method.truth.stepping import Propagator

SLOW = {"diffusion": 0.5, "speed": 0.7}


def test_affine_sum_equals_the_papers_divergence_form():
    setup = tiny_heston(norms=Norms(edge=0.0), closed=True)
    with method.Truth(heston_problem(setup)) as truth:
        space = truth.problem.space
        u, z, v = (
            ufl.TrialFunction(space),
            ufl.TestFunction(space),
            ufl.SpatialCoordinate(space.mesh)[1],
        )
        kappa, theta, sigma, rho, rate, dividend = MU.values()
        alpha = v / 2 * ufl.as_matrix([[1, rho * sigma], [rho * sigma, sigma**2]])
        beta = -ufl.as_vector(
            [rate - dividend - v / 2 - sigma * rho / 2, kappa * (theta - v) - sigma**2 / 2]
        )
        form = (
            ufl.dot(alpha * ufl.grad(u), ufl.grad(z))
            + ufl.dot(beta, ufl.grad(u)) * z
            + rate * u * z
        )
        direct = truth.own(assemble_matrix(compile_form(form * ufl.dx), truth.mass))
        vectors = np.random.default_rng(0).standard_normal((3, truth.local_size)) * truth.free
        summed = sum(
            t * a.apply(vectors) for t, a in zip(truth.problem.thetas(MU), truth.terms, strict=True)
        )
        np.testing.assert_allclose(
            summed * truth.free, direct.apply(vectors) * truth.free, atol=1e-13
        )


def test_time_stepping_solves_the_kronecker_system():
    with method.Truth(transport(rich=True)) as truth:
        initial = sines(truth, 1)[0]
        system, trial, _ = kronecker_system(truth, SLOW)
        nodes = truth.time.nodes
        loads = np.outer(
            (np.cos(nodes[1:]) + np.cos(nodes[:-1])) / 2 * 1.49, free_part(truth, truth.sources[0])
        )
        right = np.concatenate([free_part(truth, truth.mass.apply(initial)), loads.ravel()])
        trajectory = method.solve(truth, SLOW, initial)
        expected = np.linalg.solve(system, right)
        np.testing.assert_allclose(free_part(truth, trajectory).ravel(), expected, atol=1e-12)
        assert method.trial_norm(truth, trajectory) == pytest.approx(
            np.sqrt(expected @ trial @ expected)
        )


def manufactured_error(cells, steps, degree, nonlinear):
    """u = e^-t sin(pi x) solves u_t - u_xx / 2 [+ u u_x] = g."""
    space, u, z, x = interval(cells, degree)
    shape = ufl.sin(np.pi * x)
    sources = [method.Term((np.pi**2 / 2 - 1) * shape * z * ufl.dx, profile=lambda t: np.exp(-t))]
    sources += [
        method.Term(shape * shape.dx(0) * z * ufl.dx, profile=lambda t: np.exp(-2 * t))
    ] * nonlinear
    terms = [method.Term(0.5 * norms.h1_seminorm(u, z))]
    with method.Truth(
        on_interval(space, method.TimeGrid.uniform(1.0, steps), terms, sources)
    ) as truth:
        quadratic = burgers.convection if nonlinear else None
        final = truth.function(
            method.solve(truth, {}, truth.project(shape), quadratic=quadratic)[-1]
        )
        return np.sqrt(assemble_scalar((final - np.exp(-1.0) * shape) ** 2 * ufl.dx))


@pytest.mark.parametrize("nonlinear", [False, True])
def test_manufactured_solution_has_order_two_in_time(nonlinear):
    errors = [manufactured_error(64, steps, 3, nonlinear) for steps in (8, 16, 32)]
    assert order(errors) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(("degree", "nonlinear"), [(1, False), (3, False), (1, True)])
def test_manufactured_solution_has_optimal_order_in_space(degree, nonlinear):
    errors = [manufactured_error(cells, 400, degree, nonlinear) for cells in (3, 6, 12)]
    assert order(errors) == pytest.approx(degree + 1, abs=0.15)


def put_scope(operators, maturity=1.0):
    return Scope(
        operators=np.array(operators),
        v0=(0.04, 0.04),
        maturity=(maturity, maturity),
        read=(-0.3, 0.3),
    )


def put_prices(setup, scope, mu, x, problem=None):
    with method.Truth(problem or heston_problem(setup)) as truth:
        whole = truth.gather(
            method.solve(truth, mu, initial_value(truth, setup, scope, OptionType.PUT, 0.0))
        )
    fields = whole.reshape(1, len(whole), len(setup.mesh.x), -1)
    grid = Grid(setup.time.nodes, setup.mesh.x, setup.mesh.v)
    return read_nodal(
        grid, fields, np.full(len(x), setup.time.nodes[-1]), x, np.full(len(x), 0.04)
    ).value


def test_heston_converges_to_fourier_with_order_two_in_space_and_time():
    mu = {"kappa": 2.0, "theta": 0.06, "sigma": 0.4, "rho": -0.5}
    scope, x = put_scope([[*mu.values(), 0, 0]]), np.linspace(-0.3, 0.3, 7)
    contract = {"type": "put", "spot": np.exp(x), "strike": 1, "maturity": 1, "rate": 0}
    exact = hr.price(hr.HestonParameters(v0=0.04, **mu), **contract, engine="fourier").price

    def error(setup):
        return np.abs(put_prices(setup, scope, mu, x) - exact).max()

    base = design(scope, Resolution(degree=1, fineness=0.3, steps=40))
    halved = [
        [
            np.interp(np.arange(0, len(a) - 1 + 1e-9, 1 / n), np.arange(len(a)), a)
            for a in (base.mesh.x_lines, base.mesh.v_lines)
        ]
        for n in (1, 2, 4)
    ]
    setups = [
        tiny_heston(mesh=TensorMesh(*lines, 1), time=base.time, norms=base.norms, forward=True)
        for lines in halved
    ]
    assert order([error(setup) for setup in setups]) == pytest.approx(2, abs=0.25)
    fine = design(scope, Resolution(fineness=1.3))
    grids = [method.TimeGrid.uniform(1.0, steps).damped() for steps in (10, 20, 40)]
    setups = [
        tiny_heston(mesh=fine.mesh, time=grid, norms=fine.norms, forward=True) for grid in grids
    ]
    assert order([error(setup) for setup in setups]) == pytest.approx(2, abs=0.25)


def piecewise_in_time(problem, switches):
    """Give `problem` one parameter set between each pair of `switches`, which must be time nodes.

    The parameter `name` of piece i is called `name_i`. Time runs backwards from maturity.
    """
    ends = [-np.inf, *switches, np.inf]

    def piece(term, coefficient, index):
        suffix = f"_{index}"

        def own(mu):
            return coefficient({k.removesuffix(suffix): mu[k] for k in mu if k.endswith(suffix)})

        return method.Term(term.form, own, lambda t: float(ends[index] < t <= ends[index + 1]))

    pieces = range(len(switches) + 1)
    terms = [term for term in problem.terms if term.coefficient is None]
    terms += [piece(t, t.coefficient, i) for t in problem.terms if t.coefficient for i in pieces]
    return replace(problem, terms=terms, degrees=None)


def test_piecewise_constant_parameters_match_quantlibs_time_dependent_engine():
    early, late = (1.0, 0.09, 0.7, -0.7), (3.0, 0.04, 0.3, -0.2)
    scope, x = put_scope([[*early, 0, 0], [*late, 0, 0]]), np.array([-0.2, 0.0, 0.2])
    setup = design(scope, Resolution(steps=32))
    names = ("kappa", "theta", "sigma", "rho")
    mu = {
        f"{name}_{i}": value
        for i, piece in enumerate((late, early))
        for name, value in zip(names, piece, strict=True)
    }
    ours = put_prices(setup, scope, mu, x, piecewise_in_time(heston_problem(setup), [0.5]))

    pieces = {name: ql.PiecewiseConstantParameter([0.5], ql.NoConstraint()) for name in names}
    for name, first, second in zip(names, early, late, strict=True):
        pieces[name].setParam(0, first)
        pieces[name].setParam(1, second)
    for spot, value in zip(np.exp(x), ours, strict=True):
        terms = (pieces[name] for name in ("theta", "kappa", "sigma", "rho"))
        model = ql.PiecewiseTimeDependentHestonModel(
            *curves(spot, 0.0, 0.0), 0.04, *terms, ql.TimeGrid([0.5, 1.0])
        )
        assert value == pytest.approx(
            quantlib_price(ql.AnalyticPTDHestonEngine(model), "put", 1.0, 365), abs=5e-6
        )


def test_initial_space_equal_to_the_spatial_one_gives_plain_crank_nicolson():
    problem = transport(rich=True)
    with method.Truth(problem) as truth:
        modes = sines(truth, 2)
        plain = method.solve(truth, SLOW, np.array([1.0, -2.0]) @ modes)
        with method.Truth(
            method.with_initial_space(problem, [truth.function(m) for m in modes])
        ) as other:
            modified = method.solve(
                other, {**SLOW, "initial_0": 1.0, "initial_1": -2.0}, 0 * modes[0]
            )
    np.testing.assert_allclose(modified[1:], plain[1:], atol=1e-12)


def test_separate_initial_space_takes_the_modified_first_step():
    problem = transport(cells=6)
    z, x = ufl.TestFunction(problem.space), ufl.SpatialCoordinate(problem.space.mesh)[0]
    basis, value = [x * (1 - x), x**2 * (1 - x)], x * (1 - x) * (2 - 3 * x)
    weights = method.project_initial(problem, basis, value)
    assert list(weights.values()) == pytest.approx([2, -3])
    dt = problem.time.steps[0]
    operator = SLOW["diffusion"] * value.dx(0) * z.dx(0) + SLOW["speed"] * value.dx(0) * z
    with method.Truth(method.with_initial_space(problem, basis)) as truth:
        first = method.solve(truth, SLOW | weights, np.zeros(truth.local_size))[1]
        stiff = sum(t * a.apply(first) for t, a in zip(SLOW.values(), truth.terms, strict=True))
        load = assemble_vector(compile_form((value * z - dt / 2 * operator) * ufl.dx))
        gap = truth.mass.apply(first) + dt / 2 * stiff - load
        np.testing.assert_allclose(gap * truth.free, 0, atol=1e-14)


def test_early_exercise_step_solves_the_complementarity_problem():
    scope = Scope(
        operators=np.array([list(MU.values())]),
        v0=(0.04, 0.04),
        maturity=(1, 1),
        read=(0, 0),
        forward=False,
        exercise_side=-1,
    )
    setup = design(scope, Resolution(degree=2, fineness=0.5, steps=6))
    with method.Truth(heston_problem(setup)) as truth:
        states = [payoff := initial_value(truth, setup, scope, OptionType.PUT, 0.0)]
        propagator = Propagator(truth, truth.problem.thetas(MU))
        stepper = ObstacleStepper(propagator, np.where(payoff > 0, payoff, -np.inf))
        for step in range(len(truth.time)):
            states.append(stepper.advance(step, states[-1]))
        multiplier = propagator.apply(np.array(states))[1:] / truth.mass.diagonal()
        gap = np.array(states[1:]) - payoff
        assert truth.total(stepper.active.sum()) > 20
        stepper.close()
        propagator.close()
    assert gap[:, payoff > 0].min(initial=0) > -1e-9
    assert multiplier.min() > -1e-7
    assert np.abs(multiplier * gap).max() < 1e-9


@pytest.fixture
def petsc_options():
    options = PETSc.Options()
    before = set(options.getAll())
    yield options
    for name in set(options.getAll()) - before:
        del options[name]


@pytest.mark.parametrize("prefix", ["", "step_"])
def test_petsc_options_are_honoured_and_convergence_is_checked(petsc_options, prefix):
    with method.Truth(transport()) as truth:
        initial = sines(truth, 3).sum(axis=0)
        direct = method.solve(truth, SLOW, initial)
        petsc_options[f"{prefix}ksp_type"], petsc_options[f"{prefix}pc_type"] = "gmres", "jacobi"
        np.testing.assert_allclose(method.solve(truth, SLOW, initial), direct, atol=1e-9)
        petsc_options[f"{prefix}ksp_max_it"] = 1
        with pytest.raises(hr.SolverError, match="did not converge"):
            method.solve(truth, SLOW, initial)


def test_large_systems_go_to_mumps_on_several_ranks(monkeypatch):
    def last_values():
        with method.Truth(transport()) as truth:
            mu = {"diffusion": 0.5, "speed": 0.3}
            return truth.gather(method.solve(truth, mu, sines(truth, 1)[0])[-1])

    copied = last_values()
    monkeypatch.setattr("heston_rb.method.truth.solver_choice._MOST_COPIED", 0)
    np.testing.assert_allclose(last_values(), copied, atol=1e-13)


def test_a_boundary_integral_on_a_new_mesh_leaves_no_rank_waiting():
    """The ranks find the mesh's facets together, when the first form needs them."""
    problem = rotating()
    flux = method.Term(ufl.TestFunction(problem.space) * ufl.ds)
    with method.Truth(replace(problem, sources=[flux], boundary=None)) as truth:
        assert truth.total(truth.sources.sum()) == pytest.approx(4)
