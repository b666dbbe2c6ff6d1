"""Between nodal values and the functions of a DOLFINx space, and from those to ParaView's files."""

import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeVar
from xml.etree import ElementTree

import numpy as np
from dolfinx import fem
from dolfinx.io import VTKFile

from heston_rb.base.arrays import Array, Indices
from heston_rb.base.errors import InputError, system_reason
from heston_rb.base.files import PathLike, replacing, require_writable
from heston_rb.method.spaces.nodal import Field, nodal_values

Result = TypeVar("Result")
# Nodes are the same if they lie within this share of the mesh's extent.
_SAME_PLACE = 1e-10
_SERIES = "u.pvd"


def largest_in_rows(comm: Any, rows: Array) -> Array:
    """The largest absolute value in each row, whose columns are spread over the ranks."""
    return np.asarray(np.max(comm.allgather(np.abs(rows).max(axis=1, initial=0.0)), axis=0))


def on_every_rank(comm: Any, action: Callable[[], Result]) -> Result:
    """Runs the action. What one rank refuses is refused by all, so that none is left waiting."""
    if comm.size == 1:
        return action()
    try:
        result, fault = action(), ""
    except InputError as error:
        fault = str(error)
    for text in filter(None, comm.allgather(fault)):
        raise InputError(text)
    return result


def owned_points(space: Any) -> Array:
    owned = space.dofmap.index_map.size_local
    return np.asarray(space.tabulate_dof_coordinates()[:owned].T)


def degree_of(space: Any) -> int:
    return int(space.ufl_element().embedded_superdegree)


class Fields:
    """A space, and the `places` of this rank's nodes in a whole vector.

    A whole vector has the ranks' values one after another, unless `matching` set another order.
    """

    def __init__(self, space: Any) -> None:
        self.space, self.comm, self.points = space, space.mesh.comm, owned_points(space)
        self.places: Indices = np.arange(*space.dofmap.index_map.local_range)
        self.size: int = space.dofmap.index_map.size_global

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickles as None, since a function space cannot be pickled."""
        return type(None), ()

    @classmethod
    def matching(cls, space: Any, points: Array, degree: int) -> "Fields":
        """The fields of whole vectors over these `points`, however `space` shares its nodes."""
        from scipy.spatial import KDTree

        other = InputError(
            f"the function space differs from the reduced problem's, which is scalar, of degree "
            f"{degree}, with {points.shape[1]} nodes: make it on the same mesh"
        )
        if not isinstance(space, fem.FunctionSpace) or space.value_shape:
            raise other
        fields = cls(space)
        if (fields.size, degree_of(space)) != (points.shape[1], degree):
            raise other
        whole, reach = fields.gather(fields.points), _SAME_PLACE * np.ptp(points, axis=1).max()
        if np.abs(whole - points).max() > reach:
            distances, places = KDTree(points.T).query(whole.T)
            if distances.max() > reach or len(np.unique(places)) < fields.size:
                raise other
            fields.places = places[fields.places]
        return fields

    def gather(self, owned: Array, order: Indices | None = None) -> Array:
        """Whole vectors, on every rank. `[..., order]` undoes it; the default is `places`."""
        whole = np.empty((*owned.shape[:-1], self.size))
        mine = (self.places if order is None else order, owned)
        for places, part in [mine] if self.comm.size == 1 else self.comm.allgather(mine):
            whole[..., places] = part
        return whole

    def values(self, field: Field, name: str) -> Array:
        """A field's values at the nodes that this rank owns. `name` is for messages."""
        return on_every_rank(self.comm, lambda: nodal_values(field, self.points, name, self._read))

    def _read(self, function: Any) -> Array:
        space = function.function_space
        if space.value_shape:
            raise InputError("a Function must be scalar, and this one is vector-valued")
        if space.mesh is not self.space.mesh:
            other = Fields.matching(space, self.gather(self.points), degree_of(self.space))
            return other.gather(function.x.array[: len(other.places)])[self.places]
        if space != self.space:
            function, given = fem.Function(self.space), function
            function.interpolate(given)
        return np.array(function.x.array[: len(self.places)])

    def function(self, owned: Array) -> Any:
        function = fem.Function(self.space, name="u")
        function.x.array[: len(self.places)] = owned
        function.x.scatter_forward()
        return function


def write_series(path: PathLike, fields: Fields, times: Array, trajectory: Array) -> None:
    """NAME.pvd lists the times, and the folder NAME_files holds the values. All ranks must call."""
    target, comm = Path(path), fields.comm
    if target.suffix != ".pvd":
        raise InputError(f"cannot write {target}: a series for ParaView must end in .pvd")
    on_every_rank(comm, lambda: require_writable(target))
    with ExitStack() as stack:
        scratch = ""
        if comm.rank == 0:
            scratch = stack.enter_context(tempfile.TemporaryDirectory(".tmp", ".", target.parent))
        draft = Path(comm.bcast(scratch), _SERIES)
        _write_draft(draft, fields, times, trajectory)
        comm.Barrier()
        on_every_rank(comm, lambda: _publish(draft, target) if comm.rank == 0 else None)


def _write_draft(draft: Path, fields: Fields, times: Array, trajectory: Array) -> None:
    """Writes the series. DOLFINx writes its list once more on return, when `file` dies."""
    with VTKFile(fields.comm, draft, "w") as file:
        for time, values in zip(times.tolist(), trajectory, strict=True):
            file.write_function(fields.function(values), time)


def _publish(draft: Path, target: Path) -> None:
    """Moves a draft into place. The list goes last, so it never names a file that is missing."""
    series, folder = ElementTree.parse(draft), target.with_name(f"{target.stem}_files")
    draft.unlink()
    try:
        folder.mkdir(exist_ok=True)
        for piece in draft.parent.iterdir():
            piece.replace(folder / piece.name)
    except OSError as error:
        raise InputError(f"cannot write {folder}: {system_reason(error)}") from error
    for entry in series.iter("DataSet"):
        entry.set("file", f"{folder.name}/{entry.get('file')}")
    with replacing(target) as scratch:
        series.write(scratch, "utf-8", xml_declaration=True)
