"""A parabolic problem in dense algebra, from plain DOLFINx and nothing of the package's assembly.

Whole vectors have the ranks' nodes one after another. A field must take `exp` as a third argument,
so that it can be written in UFL too.
"""

from heston_rb.method.truth.assembly import compile_form

# isort: split
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from scipy.linalg import block_diag, eigvalsh
from scipy.sparse import csr_array


class DenseProblem:
    def __init__(self, problem):
        self.problem, self.comm, nodes = problem, problem.space.mesh.comm, problem.space.dofmap
        self.owned, self.size = slice(*nodes.index_map.local_range), nodes.index_map.size_global
        points = problem.space.tabulate_dof_coordinates()[: nodes.index_map.size_local]
        self.points = self.whole(points.T)
        self.free = np.full(self.size, True)
        if problem.boundary:
            self.free = ~problem.boundary(self.points)
        self.mass, self.energy = self.matrix(problem.mass), self.matrix(problem.energy)
        self.terms = [self.matrix(term.form) for term in problem.terms]
        self.sources = [self.vector(source.form) for source in problem.sources]
        time = problem.time
        self.times = np.cumsum([0, *time.steps])
        self.late, nodes = time.implicitness, np.eye(len(self.times))
        self.mean = self.late[:, None] * nodes[1:] + (1 - self.late[:, None]) * nodes[:-1]
        self.slope = (nodes[1:] - nodes[:-1]) / time.steps[:, None]

    def whole(self, owned):
        return np.concatenate(self.comm.allgather(owned), axis=-1)

    def matrix(self, form):
        handle = petsc.assemble_matrix(compile_form(form))
        handle.assemble()
        rows = csr_array(handle.getValuesCSR()[::-1], (handle.local_size[0], self.size)).toarray()
        handle.destroy()
        return self.whole(rows.T).T

    def vector(self, form):
        assembled = fem.assemble_vector(compile_form(form))
        assembled.scatter_reverse(la.InsertMode.add)
        return self.whole(assembled.array[: assembled.index_map.size_local])

    def inner(self, matrix):
        return matrix[np.ix_(self.free, self.free)]

    def at(self, term, mu):
        """A term's form, with its field as an expression."""
        domain = self.problem.space.mesh
        constants = {name: fem.Constant(domain, float(value)) for name, value in mu.items()}
        field = term.field(ufl.SpatialCoordinate(domain), constants, ufl.exp)
        parts = term.form.integrals()
        return ufl.Form([part.reconstruct(integrand=field * part.integrand()) for part in parts])

    def operators(self, mu):
        middles = self.times[:-1] + self.problem.time.steps / 2
        terms = [
            (term, self.matrix(self.at(term, mu)) if term.field else matrix)
            for term, matrix in zip(self.problem.terms, self.terms, strict=True)
        ]
        return [sum(_factor(term, mu, t) * matrix for term, matrix in terms) for t in middles]

    def rate_matrix(self, mu):
        """What stands in front of the time derivative."""
        parts = [
            _factor(term, mu, 0) * self.matrix(self.at(term, mu) if term.field else term.form)
            for term in self.problem.mass_terms
        ]
        return sum(parts) if parts else self.mass

    def coercivity(self, mu):
        energy, operators = self.inner(self.energy), map(self.inner, self.operators(mu))
        return min(eigvalsh((a + a.T) / 2, energy)[0] for a in operators)

    def solve(self, mu, initial):
        states, mass = [initial], self.rate_matrix(mu)
        sources = [
            (term, self.vector(self.at(term, mu)) if term.field else vector)
            for term, vector in zip(self.problem.sources, self.sources, strict=True)
        ]
        loads = [sum((_factor(s, mu, t) * g for s, g in sources), 0 * initial) for t in self.times]
        steps = zip(self.problem.time.steps, self.late, self.operators(mu), strict=True)
        for (dt, late, operator), load in zip(steps, self.mean @ loads, strict=True):
            left = mass + late * dt * operator
            right = (mass - (1 - late) * dt * operator) @ states[-1] + dt * load
            left[~self.free], right[~self.free] = np.eye(self.size)[~self.free], initial[~self.free]
            states.append(np.linalg.solve(left, right))
        return np.array(states)

    def norm_rows(self):
        """The matrix that takes a trajectory's free values to a vector of its length in X."""
        time, mass = self.problem.time, self.inner(self.mass)
        root, measure = np.linalg.cholesky(self.inner(self.energy)), time.steps * time.weights
        last = np.sqrt(time.weights[-1]) * np.eye(len(self.times))[-1:]
        return np.vstack(
            [
                np.kron(np.sqrt(measure)[:, None] * self.mean, root.T),
                np.kron(np.sqrt(measure)[:, None] * self.slope, np.linalg.solve(root, mass)),
                np.kron(last, np.linalg.cholesky(mass).T),
            ]
        )

    def norm(self, trajectory):
        return np.linalg.norm(self.norm_rows() @ trajectory[:, self.free].ravel())

    def energy_norm(self, trajectory, alpha):
        time, means, last = self.problem.time, self.mean @ trajectory, trajectory[-1]
        in_time = (time.steps * time.weights) @ np.vecdot(means @ self.energy, means)
        return np.sqrt(in_time + time.weights[-1] * last @ self.mass @ last / alpha)

    def inf_sup(self, mu):
        time, mass = self.problem.time, self.inner(self.mass)
        operators = block_diag(*map(self.inner, self.operators(mu)))
        steps = np.kron(self.slope, self.inner(self.rate_matrix(mu)))
        steps += operators @ np.kron(self.mean, np.eye(len(mass)))
        inverse_root = np.linalg.inv(np.linalg.cholesky(self.inner(self.energy)))
        residual_rows = np.vstack(
            [
                np.kron(np.eye(len(self.times))[:1], np.linalg.cholesky(mass).T),
                np.kron(np.diag(np.sqrt(time.steps * time.weights)), inverse_root) @ steps,
            ]
        )
        return 1 / np.linalg.norm(self.norm_rows() @ np.linalg.inv(residual_rows), 2)


def _factor(term, mu, time):
    coefficient = term.coefficient(mu) if term.coefficient else 1.0
    return coefficient * (term.profile(time) if term.profile else 1.0)
