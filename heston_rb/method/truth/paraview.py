"""A trajectory as a time series that ParaView opens."""

import tempfile
from contextlib import ExitStack
from pathlib import Path
from xml.etree import ElementTree

from dolfinx.io import VTKFile

from heston_rb.base.arrays import Array
from heston_rb.base.errors import InputError, system_reason
from heston_rb.base.files import PathLike, replacing, require_writable
from heston_rb.method.truth.fields import Fields, on_every_rank

_SERIES = "u.pvd"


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
    """DOLFINx writes the list once more when `file` is destroyed, which is on return."""
    with VTKFile(fields.comm, draft, "w") as file:
        for time, values in zip(times.tolist(), trajectory, strict=True):
            file.write_function(fields.function(values), time)


def _publish(draft: Path, target: Path) -> None:
    """The list is written last, so that it never names a file that is not there."""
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
