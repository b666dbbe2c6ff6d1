"""The container of model files and checkpoints: a zip of JSON and raw arrays, without pickle."""

import dataclasses
import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from heston_rb.base.arrays import AnyArray
from heston_rb.base.errors import ModelFileError
from heston_rb.base.files import PathLike, replacing
from heston_rb.engines.rb.barrier_family import BarrierFamily
from heston_rb.engines.rb.patch import Patch
from heston_rb.engines.rb.premium import KernelFit, Premium
from heston_rb.engines.rb.readout import ErrorTable, PointConstants, Readout
from heston_rb.method.online.stability import Cell, StabilityConstant
from heston_rb.method.online.system import ReducedSystem
from heston_rb.method.spaces.box import Box

VERSION = 1
MODEL, CHECKPOINT = "heston-rb model", "heston-rb checkpoint"

# These names and the fields of these classes are the file format: changing one needs a migration.
_RECORDS: dict[str, Any] = {
    record.__name__: record
    for record in (
        *(BarrierFamily, Box, Cell, ErrorTable, KernelFit, Patch, PointConstants, Premium),
        *(Readout, ReducedSystem, StabilityConstant),
    )
}
_DAMAGE = (zipfile.BadZipFile, zlib.error, KeyError, ValueError, TypeError, EOFError, RuntimeError)


def write_archive(
    path: PathLike, kind: str, header: Mapping[str, Any], parts: Mapping[str, Any]
) -> None:
    """`header` is plain JSON. `parts` may nest records, tuples, dicts, arrays and numbers."""
    with replacing(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:

        def store(array: AnyArray) -> dict[str, Any]:
            symmetric = array.ndim == 3 and np.array_equal(array, array.transpose(0, 2, 1))
            values = array[:, *np.triu_indices(array.shape[1])] if symmetric else array
            flat = np.ascontiguousarray(values, "<f8" if array.dtype.kind == "f" else "<i8")
            # Bytes of equal significance compress far better side by side.
            planes = flat.reshape(-1).view(np.uint8).reshape(-1, 8).T.tobytes()
            name = f"arrays/{len(archive.filelist)}"
            archive.writestr(
                zipfile.ZipInfo(name), zlib.compress(planes, 6 if kind == MODEL else 0)
            )
            return {"array": name, "type": flat.dtype.str, "shape": array.shape, "half": symmetric}

        def encode(value: Any) -> Any:
            if isinstance(value, np.ndarray):
                return store(value)
            if dataclasses.is_dataclass(value):
                fields = {f.name: encode(getattr(value, f.name)) for f in dataclasses.fields(value)}
                return {"record": type(value).__name__, "fields": fields}
            if isinstance(value, dict):
                return {"fields": {key: encode(item) for key, item in value.items()}}
            return [encode(item) for item in value] if isinstance(value, tuple | list) else value

        encoded = {name: encode(part) for name, part in parts.items()}
        manifest = {"format": kind, "version": VERSION, "header": header, "parts": encoded}
        archive.writestr(zipfile.ZipInfo("manifest.json"), json.dumps(manifest))


class Archive:
    """A file whose checksums are verified at once, and whose parts are decoded on first use."""

    def __init__(self, path: PathLike, kind: str) -> None:
        self._path = path
        self._decoded: dict[str, Any] = {}
        try:
            with Path(path).open("rb") as file:
                data = file.read(2)
                data += file.read() if data == b"PK" else b""
        except OSError as error:
            raise ModelFileError(f"cannot read {path}: {error.strerror}") from error
        foreign = ModelFileError(f"{path} is not a {kind} file")
        if not data.startswith(b"PK"):
            raise foreign
        try:
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                names = archive.namelist()
                manifest = (
                    json.loads(archive.read("manifest.json")) if "manifest.json" in names else {}
                )
                ours = isinstance(manifest, dict) and manifest.get("format") == kind
                self._members = {name: archive.read(name) for name in names if ours}
            newer = ours and manifest["version"] > VERSION
            if ours and not newer:
                self.header: dict[str, Any] = manifest["header"]
                self._parts: dict[str, Any] = manifest["parts"]
        except _DAMAGE as error:
            raise self._damaged() from error
        if not ours:
            raise foreign
        if newer:
            raise ModelFileError(
                f"{path} has format version {manifest['version']}, and this heston-rb reads up to "
                f"{VERSION}: upgrade heston-rb"
            )

    def _damaged(self) -> ModelFileError:
        return ModelFileError(f"{self._path} is truncated or damaged: copy or build it again")

    def __getitem__(self, name: str) -> Any:
        if name not in self._decoded:
            try:
                self._decoded[name] = self._decode(self._parts[name])
            except _DAMAGE as error:
                raise self._damaged() from error
        return self._decoded[name]

    def _decode(self, value: Any) -> Any:
        if isinstance(value, list):
            return tuple(self._decode(item) for item in value)
        if not isinstance(value, dict):
            return value
        if "array" not in value:
            fields = {key: self._decode(item) for key, item in value["fields"].items()}
            return _RECORDS[value["record"]](**fields) if "record" in value else fields
        planes = np.frombuffer(zlib.decompress(self._members[value["array"]]), np.uint8)
        dtype = {"<f8": "<f8", "<i8": "<i8"}[value["type"]]
        flat = planes.reshape(8, -1).T.copy().view(dtype)
        if not value["half"]:
            return flat.reshape(value["shape"])
        array = np.empty(value["shape"], dtype)
        rows, columns = np.triu_indices(value["shape"][1])
        array[:, rows, columns] = array[:, columns, rows] = flat.reshape(len(array), len(rows))
        return array
