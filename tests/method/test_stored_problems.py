"""A reduced problem outlives its truth: in a file, in a pickle, and without FEniCSx."""

import json
import pickle
import zipfile
from dataclasses import replace

import numpy as np
import pytest
import ufl
from helpers import DATA, python_without_fenicsx
from problems import BOX, integral, sines, transport, with_fields

import heston_rb as hr
from heston_rb import method

TRAINING = [BOX.point(point) for point in BOX.sample(20, seed=0, on_faces=0.3)]
MU = {"diffusion": [0.3, 0.8], "speed": 0.4}
# Made by `sample` below, and never made again: one for each format version.
SAMPLES = [DATA / f"reduced-v{version}.hrp" for version in (1, 2)]
SAMPLE_FIGURES = [
    *(0.5134236, 0.3382245, 0.3058239, 0.1002788, 0.5248444),
    *(0.1620405, 0.04749312, 0.04629541, 0.02550927, 0.02486596),
    *(0.001064925, 0.001016436, 0.08859349, 0.0475849),
]
# Made by `sample_with_fields`, with all that format 2 has beyond format 1.
FIELDS_SAMPLE = DATA / "reduced-v2-fields.hrp"
FIELDS_FIGURES = [
    *(0.3787994, 0.1414734, 0.0008352946, 0.0008352946, 0.001171317, 0.001171317),
    *(0.1203139, 0.05664788, -0.1045417, -0.1255941, 0.03434037, 0.02540836, 0.03450535),
]


def arch(x):
    return 4 * x[0] * (1 - x[0])


def sample(cells=6, stability=None, problem=None):
    problem = problem or transport(cells, method.TimeGrid.uniform(0.3, 3), rich=True)
    with method.Truth(problem) as truth:
        return method.reduce(
            *(truth, method.initial_pod(truth, sines(truth, 1)), TRAINING),
            tolerance=1e-3,
            stability=stability or method.rigorous_stability(truth, BOX),
            outputs={
                "array": method.Output(form=integral(truth), time=[0.1, 0.3]),
                "middle": method.Output(at=[0.5], dual_tolerance=1e-2),
            },
        )


def sample_with_fields():
    coarse, fine = (with_fields(5 * n, method.TimeGrid.uniform(0.3, 2 * n)) for n in (1, 2))
    with method.Truth(coarse) as exact, method.Truth(fine) as finer:
        truth = method.empirical_interpolation(exact, BOX, tolerance=0.1)
        mean = method.Output(form=lambda z: z * ufl.dx, time=[0.1, 0.3], dual_tolerance=0.1)
        return method.reduce(
            *(truth, method.initial_pod(truth, [lambda x: np.sin(np.pi * x[0])]), TRAINING),
            tolerance=0.1,
            stability=method.coercive_stability(truth, BOX),
            outputs={"mean": mean},
            finer=finer,
        )


ALL_FIGURES = """
import json, pickle, sys, numpy as np
from heston_rb import method
opened = pickle.loads(pickle.dumps(method.load_reduced(sys.argv[1])))
found = opened.solve({"diffusion": 0.6, "speed": 0.4}, initial=lambda x: 4 * x[0] * (1 - x[0]))
means = [found.outputs, found.output_bounds(), found.output_estimates(), found.mesh_estimates()]
parts = [*(each["mean"] for each in means), found.output_gradients()["mean"]["speed"]]
parts += [found.error_bound(), found.energy_bound(), found.error_estimate()]
print(json.dumps(np.concatenate(parts, axis=None).tolist()))
"""


def test_fields_duals_and_estimates_are_saved_and_need_no_fenicsx(tmp_path):
    sample_with_fields().save(tmp_path / "saved")
    stored, fresh = (
        python_without_fenicsx(ALL_FIGURES, p) for p in (FIELDS_SAMPLE, tmp_path / "saved")
    )
    assert stored.stderr == fresh.stderr == ""
    assert json.loads(stored.stdout) == pytest.approx(FIELDS_FIGURES, rel=1e-5)
    # The outputs come first. The bounds depend on the choice of the basis, which may change.
    assert json.loads(fresh.stdout)[:2] == pytest.approx(FIELDS_FIGURES[:2], abs=1e-3)


def figures(reduced, **start):
    solution = reduced.solve(MU, **start or {"initial": arch})
    parts = [*solution.outputs.values(), *solution.output_bounds().values(), solution.error_bound()]
    return np.concatenate(parts, axis=None)


@pytest.fixture(scope="module")
def reduced():
    return sample()


def test_a_file_and_a_pickle_give_the_same_figures(reduced, tmp_path):
    reduced.save(tmp_path / "saved")
    for other in (method.load_reduced(tmp_path / "saved"), pickle.loads(pickle.dumps(reduced))):
        np.testing.assert_allclose(figures(other), figures(reduced), rtol=1e-12)
        assert (other.decay, other.chosen, repr(other)) == (
            reduced.decay,
            reduced.chosen,
            repr(reduced),
        )
        start = other.solve(TRAINING[0], [1.0]).trajectory()[0]
        np.testing.assert_allclose(start, np.sin(np.pi * other.points[0]), atol=1e-14)


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: path.name)
def test_the_sample_of_each_format_opens_whole_without_fenicsx(path):
    code = (
        "import json, pickle, sys, numpy as np; from heston_rb import method\n"
        "opened = pickle.loads(pickle.dumps(method.load_reduced(sys.argv[1])))\n"
        f"found = opened.solve({MU}, initial=lambda x: 4 * x[0] * (1 - x[0]))\n"
        "parts = [*found.outputs.values(), *found.output_bounds().values(), found.error_bound()]\n"
        "print(json.dumps([np.concatenate(parts, axis=None).tolist(), found.trajectory().shape]))"
    )
    outcome = python_without_fenicsx(code, path)
    assert outcome.stderr == ""
    assert json.loads(outcome.stdout) == [pytest.approx(SAMPLE_FIGURES, rel=1e-5), [2, 4, 7]]


def test_without_its_basis_nothing_depends_on_the_mesh(tmp_path):
    sizes = []
    for cells in (50, 2000):
        reduced = sample(cells, stability=0.1)
        reduced.save(tmp_path / "light", basis=False)
        sizes.append((tmp_path / "light").stat().st_size)
    assert sizes[1] < 1.2 * sizes[0] < 2000 * 8 * 4
    opened = method.load_reduced(tmp_path / "light")
    assert figures(opened, coefficients=[2]) == pytest.approx(figures(reduced, coefficients=[2]))
    with pytest.raises(hr.InputError, match="basis=False"):
        opened.solve(MU, initial=arch)


def test_a_function_that_is_no_formula_is_asked_for_and_checked(tmp_path):
    def floored(mu):
        return mu["diffusion"] if mu["diffusion"] > 0.25 else 0.25

    plain = transport(6)
    terms = [replace(plain.terms[0], coefficient=floored), plain.terms[1]]
    reduced = sample(stability=lambda mu: floored(mu) / 2, problem=replace(plain, terms=terms))
    with pytest.warns(UserWarning, match="lacks the") as warned:
        reduced.save(tmp_path / "saved")
    assert ["terms[0]" in str(warning.message) for warning in warned] == [True, False]
    with pytest.raises(hr.InputError, match=r"needs functions=\{'terms\[0\]'"):
        method.load_reduced(tmp_path / "saved")
    with pytest.raises(hr.InputError, match="not the function"):
        method.load_reduced(tmp_path / "saved", functions={"terms[0]": plain.terms[0].coefficient})
    opened = method.load_reduced(tmp_path / "saved", functions={"terms[0]": floored})
    found, expected = opened.solve(MU, [1.0]), reduced.solve(MU, [1.0])
    assert found.error_bound([0.15, 0.4]) == pytest.approx(expected.error_bound())


def test_a_function_may_be_given_for_a_coefficient_that_has_a_formula():
    """A program passes what an earlier version could not store."""
    given = {"terms[0]": lambda mu: np.clip(mu["diffusion"], 0, 1)}
    opened = method.load_reduced(SAMPLES[-1], functions=given)
    assert figures(opened) == pytest.approx(SAMPLE_FIGURES, rel=1e-5)
    with pytest.raises(hr.InputError, match=r"takes no function for terms\[2\]"):
        method.load_reduced(SAMPLES[-1], functions={"terms[2]": given["terms[0]"]})


def leaves(tree, path=()):
    if not isinstance(tree, dict | list) or "shape" in path:
        yield path
        return
    for key in tree if isinstance(tree, dict) else range(len(tree)):
        yield from leaves(tree[key], (*path, key))


@pytest.mark.parametrize("sample", [SAMPLES[-1], FIELDS_SAMPLE], ids=lambda path: path.name)
def test_a_file_with_any_entry_of_the_wrong_kind_is_refused(sample, tmp_path):
    with zipfile.ZipFile(sample) as stored:
        members = {name: stored.read(name) for name in stored.namelist()}
    for *path, last in leaves(json.loads(members["manifest.json"])["parts"]):
        manifest = json.loads(members["manifest.json"])
        branch = manifest["parts"]
        for key in path:
            branch = branch[key]
        branch[last] = [[None]]
        with zipfile.ZipFile(tmp_path / "damaged", "w") as copy:
            for name, content in (members | {"manifest.json": json.dumps(manifest)}).items():
                copy.writestr(name, content)
        if last != "half":
            with pytest.raises(hr.ModelFileError, match="damaged"):
                print(path, last, method.load_reduced(tmp_path / "damaged"))


def test_a_pricing_model_is_not_taken_for_a_reduced_problem():
    with pytest.raises(hr.ModelFileError, match="not a heston-rb reduced problem"):
        method.load_reduced(DATA / "model-v2.hrb")
