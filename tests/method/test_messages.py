"""What goes wrong is said: a warning, or one message that names the cause."""

from problems import BOX, integral, interval, sines

# isort: split
from dataclasses import replace

import numpy as np
import pytest
from dolfinx import fem

import heston_rb as hr
from heston_rb import method

TRAINING = [BOX.point(point) for point in BOX.sample(10, seed=0)]
MU = TRAINING[0]


class Bench:
    """Each fault is a function of this."""

    def __init__(self, truth, stability):
        self.truth, self.problem, self.stability = truth, truth.problem, stability
        self.initial = method.initial_pod(truth, sines(truth, 2))
        self.solve = self.reduce().solve

    def reduce(self, training=TRAINING, **options):
        return method.reduce(self.truth, self.initial, training, **{"tolerance": 0.1} | options)

    def output(self, **terms):
        return self.reduce(outputs={"out": method.Output(**terms)})

    def assemble(self, **changes):
        with method.Truth(replace(self.problem, **changes)) as truth:
            method.inf_sup(truth, MU)

    def closed(self):
        with method.Truth(self.problem) as truth:
            return truth


@pytest.fixture(scope="module")
def bench(rich_truth, rich_stability):
    return Bench(rich_truth, rich_stability)


FAULTS = {
    "vector-valued": lambda b: b.assemble(
        space=fem.functionspace(b.problem.space.mesh, ("Lagrange", 1, (2,)))
    ),
    "another function space": lambda b: b.assemble(space=interval(12, 2)[0]),
    r"terms\[0\] must be a Term": lambda b: b.assemble(terms=[b.problem.mass]),
    "must be a function": lambda b: b.assemble(terms=[method.Term(b.problem.mass, 2.0)]),
    r"sources\[0\] must be a UFL form that is linear": lambda b: b.assemble(
        sources=b.problem.terms
    ),
    "must be a TimeGrid": lambda b: b.assemble(time=8),
    "energy is not a norm": lambda b: b.assemble(boundary=None),
    "has been closed": lambda b: method.solve(b.closed(), MU, lambda x: 0),
    "speed is missing": lambda b: method.solve(b.truth, {"diffusion": 1}, lambda x: 0),
    r"initial has the shape \(2,\)": lambda b: method.solve(b.truth, MU, [1, 0]),
    "the trajectory has the shape": lambda b: method.trial_norm(b.truth, sines(b.truth, 2)),
    "the family has the shape": lambda b: method.initial_pod(b.truth, sines(b.truth, 2).T),
    "at least one dict": lambda b: b.reduce([]),
    "box.point": lambda b: b.reduce(BOX.sample(5, seed=0)),
    "training_initials has the shape": lambda b: b.reduce(training_initials=np.eye(3)),
    "extension must be": lambda b: b.reduce(extension="first"),
    "tolerance = nan": lambda b: b.reduce(tolerance=np.nan),
    "not positive": lambda b: b.reduce(stability=0),
    "outputs must be a dict": lambda b: b.reduce(outputs=[integral(b.truth)]),
    "either `form` or `at`": lambda b: b.output(time=0.1),
    "outside the mesh": lambda b: b.output(at=[1.5]),
    r"in \[0, 0.3\]": lambda b: b.output(at=[0.5], time=0.4),
    "dual_tolerance of .* positive": lambda b: b.output(at=[0.5], dual_tolerance=0),
    "petsc_options must be a dict": lambda b: method.Truth(b.problem, petsc_options="-ksp_type cg"),
    "cannot vary in time": lambda b: b.assemble(
        mass_terms=[method.Term(b.problem.mass, None, np.cos)]
    ),
    "no term has a field": lambda b: method.empirical_interpolation(b.truth, BOX, tolerance=0.1),
    "result of coercive_stability": lambda b: b.solve(MU, [1, 0]).energy_bound(b.stability),
    r"needs reduce\(..., finer": lambda b: b.output(at=[0.5]).solve(MU, [1, 0]).mesh_estimates(),
    "more nodes or steps": lambda b: b.reduce(finer=b.truth),
    "family's 2 initial values": lambda b: b.solve(MU, [1, 2, 3]),
    "passed as initial=": lambda b: b.solve(MU, lambda x: x[0]),
    "not both": lambda b: b.solve(MU, [1, 0], initial=lambda x: 0),
    "one value for each node": lambda b: b.solve(MU, initial=lambda x: x),
    "initial has a value that is not finite": lambda b: b.solve(MU, initial=lambda x: np.nan),
    "diffusion is missing": lambda b: b.solve({"speed": 1}, [1, 0]),
    "speed has a value that is not finite": lambda b: b.solve(MU | {"speed": np.inf}, [1, 0]),
    "by name": lambda b: b.solve([0.5, 0.3], [1, 0]),
    "do not broadcast": lambda b: b.solve(MU | {"speed": [0, 0, 0]}, np.eye(2)),
    "too extreme": lambda b: b.solve(MU | {"diffusion": 1e200}, [1, 0]),
    "cannot be negative": lambda b: b.solve(MU, [1, 0], misfit=-1),
    "needs a stability constant": lambda b: b.solve(MU, [1, 0]).error_bound(),
    "one positive number": lambda b: b.solve(MU, [1, 0]).error_bound(-0.1),
    "several solutions": lambda b: b.solve(TRAINING, [1, 0]).function(),
    "must end in .pvd": lambda b: b.solve(MU, [1, 0]).write("u.xdmf"),
}


@pytest.mark.parametrize("words", FAULTS)
def test_a_fault_gets_a_message_that_names_it(bench, words):
    with pytest.raises(hr.HestonRBError, match=words):
        FAULTS[words](bench)


def test_outside_the_proved_box_there_is_a_solution_but_no_bound(bench):
    solution = bench.reduce(stability=bench.stability).solve(MU | {"speed": [0.5, 1.5]}, [1, 0])
    assert np.isfinite(solution.residual).all()
    with pytest.raises(hr.CoverageError, match=r"speed = 1.5 must be in \[-1.0, 1.0\]"):
        solution.error_bound()
    with pytest.raises(hr.CoverageError, match="speed = 2"):
        bench.reduce([MU | {"speed": 2}], stability=bench.stability)


def test_a_plain_number_serves_as_the_stability_constant_unless_it_is_disproved(bench):
    solution = bench.reduce(stability=0.1).solve(MU, [1, 0])
    assert solution.error_bound() == solution.residual / 0.1 == 2 * solution.error_bound(0.2)
    with pytest.warns(UserWarning, match="stability constant is wrong"):
        doubted = bench.reduce(stability=1.0)
    with pytest.raises(hr.InputError, match="needs a stability constant"):
        doubted.solve(MU, [1, 0]).error_bound()


def test_a_name_that_is_no_parameter_is_pointed_out(bench):
    with pytest.warns(UserWarning, match="rate has no effect"):
        bench.solve(MU | {"rate": 0.03}, [1, 0])


def test_each_greedy_says_when_it_falls_short(bench):
    with pytest.warns(UserWarning, match="initial greedy stopped at max_size = 1"):
        method.initial_greedy(
            bench.truth, sines(bench.truth, 2), np.eye(2), tolerance=0.1, max_size=1
        )
    outputs = {"middle": method.Output(at=[0.5], dual_tolerance=1e-6)}
    with pytest.warns(UserWarning, match="dual greedy of middle stopped at size 1"):
        bench.reduce(tolerance=10, max_size=1, outputs=outputs)


def test_progress_and_the_plot_show_the_decay(bench, capsys, tmp_path):
    reduced = bench.reduce(progress=True)
    lines = bench.truth.comm.allgather(capsys.readouterr().err.splitlines())
    assert [len(shown) for shown in lines] == [len(reduced.decay), 0][: len(lines)]
    assert f"{reduced.decay[-1][1]:.1e}" in lines[0][-1]
    curve, _, cut = reduced.plot(tmp_path / "decay.png").axes[0].lines
    assert cut.get_xdata()[0] == reduced.size < reduced.decay[-1][0]
    np.testing.assert_array_equal(curve.get_xydata(), reduced.decay)
    assert (tmp_path / "decay.png").read_bytes().startswith(b"\x89PNG")
