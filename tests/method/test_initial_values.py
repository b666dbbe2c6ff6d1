"""Any initial value goes in, and a Function or a file for ParaView comes out."""

from problems import rotating

# isort: split
from xml.etree import ElementTree

import numpy as np
import pytest
from dolfinx import fem, mesh
from mpi4py import MPI

import heston_rb as hr
from heston_rb import method

TRAINING = [{"angle": angle} for angle in np.linspace(0, 2 * np.pi, 24, endpoint=False)]
MU = {"angle": 1.0}


def wave(k):
    return lambda x: np.sin(k * np.pi * x[0]) * np.sin(np.pi * x[1])


def dome(x):
    return 16 * x[0] ** 2 * (1 - x[0]) * x[1] * (1 - x[1])


def function(space, values):
    made = fem.Function(space)
    made.interpolate(values)
    return made


def renumbered():
    """The same nodes in another order, and whole on each rank."""
    domain = mesh.create_unit_square(MPI.COMM_SELF, 6, 6, diagonal=mesh.DiagonalType.left)
    return fem.functionspace(domain, ("Lagrange", 1))


@pytest.fixture(scope="module")
def truth():
    with method.Truth(rotating()) as opened:
        yield opened


@pytest.fixture(scope="module")
def reduced(truth):
    family = [wave(1), function(truth.problem.space, wave(2))]
    return method.reduce(truth, method.initial_pod(truth, family), TRAINING, tolerance=1e-4)


def test_a_member_of_the_family_is_recognised(reduced):
    given = reduced.solve(MU, initial=lambda x: wave(1)(x) - 2 * wave(2)(x))
    assert given.initial_residual < 1e-14
    np.testing.assert_allclose(
        given.coefficients, reduced.solve(MU, [1, -2]).coefficients, atol=1e-9
    )


def test_every_kind_of_initial_value_is_projected_and_its_misfit_enters_the_bound(truth, reduced):
    space, exact = truth.problem.space, method.solve(truth, MU, dome)
    kinds = [
        dome,
        lambda x: 16 * float(x[0]) ** 2 * (1 - x[0]) * x[1] * (1 - x[1]),
        lambda x: np.sum(dome(x)),
        truth.interpolate(dome),
        function(space, dome),
        function(fem.functionspace(space.mesh, ("Lagrange", 2)), dome),
        function(renumbered(), dome),
    ]
    beta = method.inf_sup(truth, MU)
    for initial in kinds:
        solution = reduced.solve(MU, initial=initial)
        error = exact - solution.trajectory()
        assert solution.initial_residual**2 == pytest.approx(
            truth.inner(error[0], truth.mass.apply(error[0]))
        )
        assert abs(truth.inner(truth.interpolate(wave(1)), truth.mass.apply(error[0]))) < 1e-14
        missed = method.trial_norm(truth, error)
        assert 10 * solution.evolution_residual / beta < missed <= solution.error_bound(beta)


def test_boundary_values_beside_a_family_without_any_are_dropped_with_a_warning(truth, reduced):
    with pytest.warns(UserWarning, match="reaches 0.5 on the boundary"):
        raised = reduced.solve(MU, initial=lambda x: dome(x) + 0.5)
    inner = reduced.solve(MU, initial=(truth.interpolate(dome) + 0.5) * truth.free)
    assert raised.residual == inner.residual


def test_boundary_values_are_matched_exactly_or_refused(truth):
    family = [wave(1), lambda x: x[0], lambda x: 1.0]
    reduced = method.reduce(truth, method.initial_pod(truth, family), [MU], tolerance=1e-6)

    def tilted(x):
        return dome(x) + 2 * x[0] - 1

    solution = reduced.solve(MU, initial=tilted)
    error = method.solve(truth, MU, tilted) - solution.trajectory()
    assert np.abs(error[:, truth.fixed]).max() < 1e-12
    assert 1e-2 < method.trial_norm(truth, error) <= solution.error_bound(method.inf_sup(truth, MU))
    with pytest.raises(hr.InputError, match="boundary values"):
        reduced.solve(MU, initial=lambda x: x[1])


def test_a_solution_as_a_function_at_any_time(truth, reduced):
    solution = reduced.solve(MU, [1.0, 0.5])
    rows = solution.trajectory()
    for time, expected in ((None, rows[-1]), (0.025, 0.75 * rows[1] + 0.25 * rows[2])):
        found = solution.function(time)
        assert found.function_space is truth.problem.space
        np.testing.assert_allclose(found.x.array, truth.function(expected).x.array, atol=1e-14)


def test_a_stored_problem_finds_its_nodes_in_another_numbering(truth, reduced, tmp_path):
    reduced.save(tmp_path / "wind")
    space = renumbered()
    opened = method.load_reduced(tmp_path / "wind", space=space)
    start = function(space, lambda x: wave(1)(x) + wave(2)(x)).x.array
    solution = opened.solve(MU, initial=start)
    assert solution.initial_residual < 1e-14
    np.testing.assert_allclose(solution.function(0.0).x.array, start, atol=1e-14)
    unattached = method.load_reduced(tmp_path / "wind")
    assert unattached.solve(MU, initial=function(space, wave(2))).initial_residual < 1e-14
    for other in (rotating(5).space, rotating(3, degree=2).space):
        with pytest.raises(hr.InputError, match="degree 1, with 49 nodes"):
            method.load_reduced(tmp_path / "wind", space=other)


def test_the_series_for_paraview_holds_the_values_at_each_time(truth, reduced, shared_folder):
    solution = reduced.solve(MU, [1.0, 0.0])
    solution.write(shared_folder / "u.pvd")
    truth.comm.Barrier()
    assert sorted(path.name for path in shared_folder.iterdir()) == ["u.pvd", "u_files"]
    entries = list(ElementTree.parse(shared_folder / "u.pvd").iter("DataSet"))
    assert [float(entry.get("timestep")) for entry in entries] == pytest.approx(reduced.times)
    for entry, row in zip(entries, truth.gather(solution.trajectory()), strict=True):
        index = shared_folder / entry.get("file")
        pieces = [index.with_name(p.get("Source")) for p in ElementTree.parse(index).iter("Piece")]
        texts = [ElementTree.parse(piece).find(".//*[@Name='u']").text for piece in pieces]
        assert max(map(float, " ".join(texts).split())) == pytest.approx(row.max())
