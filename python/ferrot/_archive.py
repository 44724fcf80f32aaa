"""The format of saved and pickled results: a zip of `manifest.json` and of the `.npy` arrays that it names.

An archive holds no code, so opening one runs none. Format version 2 lacks a result's `work`. Version 1 is not a zip but
a plain pickle, which `OTResult.__setstate__` reads.
"""

import dataclasses
import hashlib
import io
import json
import math
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from . import _labels, _native
from ._operators import Product, Scaled, Stored
from ._streamed import Source, Streamed
from ._work import PhaseSeconds, Work

FORMAT_VERSION = 3
# The size of the largest array that is compressed in a saved result's zip. Deflate gains little on floating-point data,
# and takes about a second for this many bytes.
MAX_DEFLATED_BYTES = 2**25
# The classes that a saved result can contain, by name. Their names and those of their fields are part of the file
# format.
RECORDS: dict[str, Any] = {kind.__name__: kind for kind in (Stored, Scaled, Product, Streamed, Work, PhaseSeconds)}

Record = TypeVar("Record", bound=type)


def storable(kind: Record) -> Record:
    """A class decorator that registers a class so that `save` and `load` can write and rebuild its instances.

    The class must be a dataclass, or have a `_stored_fields()` method that returns its constructor's arguments.
    """
    RECORDS[kind.__name__] = kind
    return kind


def _fields(record: Any) -> dict[str, Any]:
    if not dataclasses.is_dataclass(record):
        return dict(record._stored_fields())
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}


class ArchiveWriter:
    """Encodes values as JSON for a saved result's manifest, and writes their arrays to its zip as `.npy` files.

    A value that JSON has no type for becomes an object whose key "is" names its type.
    """

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive = archive
        self.written: set[str] = set()

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"is": "float", "text": repr(value)}
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, tuple | list):
            return [self.encode(item) for item in value]
        if isinstance(value, dict):
            return {key: self.encode(item) for key, item in value.items()}
        if isinstance(value, np.ndarray):
            return self.array(value)
        if isinstance(value, _native.Account):
            return str(value)
        if isinstance(value, Streamed):
            if (recipe := value.source.recipe()) is None:
                return self.encode(value.as_matrix())
            return {"is": "Streamed", "source": {"is": "Source", **self.encode(recipe)}, "transposed": value.transposed}
        for name, kind in RECORDS.items():
            if isinstance(value, kind):
                return {"is": name, **self.encode(_fields(value))}
        return _labels.encode(value)

    def array(self, values: NDArray[Any]) -> dict[str, Any]:
        """Writes an array to the zip, and returns the manifest entry that refers to it.

        Files are named by a hash of their content, so equal arrays are written once. float64 and int64 are stored in 32
        bits where that is lossless. An array of Python objects goes in the manifest itself.
        """
        if values.dtype == object:
            return {"is": "objects", "items": self.encode(values.tolist())}
        narrowed = values
        if narrow := {"float64": np.float32, "int64": np.int32}.get(values.dtype.name):
            with np.errstate(over="ignore"):
                candidate = values.astype(narrow)
            narrowed = candidate if np.array_equal(candidate, values) else values
        narrowed = np.ascontiguousarray(narrowed)
        digest = hashlib.sha256(f"{narrowed.dtype}{narrowed.shape}".encode())
        digest.update(narrowed.reshape(-1).view(np.uint8).data)
        if (name := f"{digest.hexdigest()[:32]}.npy") not in self.written:
            self.written.add(name)
            is_small = narrowed.nbytes <= MAX_DEFLATED_BYTES
            self.archive.compression = zipfile.ZIP_DEFLATED if is_small else zipfile.ZIP_STORED
            with self.archive.open(name, "w", force_zip64=not is_small) as file:
                np.save(file, narrowed, allow_pickle=False)
        return {"is": "array", "file": name, "dtype": values.dtype.str}


def _decode(archive: zipfile.ZipFile, value: Any) -> Any:
    """Rebuilds the value that `ArchiveWriter.encode` turned into the JSON `value`. Lists come back as tuples."""
    if isinstance(value, list):
        return tuple(_decode(archive, item) for item in value)
    if not isinstance(value, dict):
        return value
    fields = {key: _decode(archive, item) for key, item in value.items() if key != "is"}
    match value.get("is"):
        case None:
            return fields
        case "float":
            return float(fields["text"])
        case "array":
            with archive.open(fields["file"]) as file:
                return np.lib.format.read_array(file, allow_pickle=False).astype(fields["dtype"], copy=False)
        case "objects":
            return np.fromiter(fields["items"], object, len(fields["items"]))
        case "label":
            return _labels.decode(**fields)
        case "Source":
            return Source.of_recipe(fields)
        case name:
            return RECORDS[name](**fields)


def _write(file: IO[bytes], value: Any) -> None:
    with zipfile.ZipFile(file, "w", compresslevel=1) as archive:
        manifest = {
            "format": "ferrot",
            "format_version": FORMAT_VERSION,
            "content": ArchiveWriter(archive).encode(value),
        }
        archive.writestr("manifest.json", json.dumps(manifest), zipfile.ZIP_DEFLATED)


def _read(file: IO[bytes], name: str) -> Any:
    """Loads a saved result from its zip. Raises ValueError, naming the file `name`, if it is damaged or too new."""
    try:
        with zipfile.ZipFile(file) as archive:
            manifest = json.loads(archive.read("manifest.json"))
            if (version := manifest["format_version"]) <= FORMAT_VERSION:
                return _decode(archive, manifest["content"])
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        LookupError,
        OSError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise ValueError(
            f"{name}: is no result that ferrot saved, or is damaged ({error}); "
            "give a file that a result's save method wrote"
        ) from None
    raise ValueError(f"{name}: has format version {version}, and this ferrot reads up to {FORMAT_VERSION}; upgrade it")


def to_bytes(value: Any) -> bytes:
    """Serialises `value` in memory, in the zip format of saved results. Results and plans are pickled this way."""
    file = io.BytesIO()
    _write(file, value)
    return file.getvalue()


def from_bytes(data: bytes) -> Any:
    """Loads the value that `to_bytes` serialised. Pickles refer to this function, so its name and module must stay."""
    return _read(io.BytesIO(data), "the stored result")


def save(value: Any, path: str | os.PathLike[str]) -> None:
    """Saves the result `value` as a zip at `path`, atomically: a failure leaves any existing file unchanged."""
    target = Path(path).resolve()
    temporary = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with temporary.open("xb") as file:
            _write(file, value)
        temporary.replace(target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        temporary.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> Any:
    """Loads a result from a file that its `save` method wrote, in this release or an earlier one.

    Unlike unpickling, loading runs no code from the file.

    Args:
        path: The file to read.

    Returns:
        The `OTResult`, `BatchResult`, `LossResult` or `BarycenterResult` that was saved.

    Raises:
        ValueError: The file is damaged, is not a saved result, or has a newer format.

    >>> import ferrot, pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "result.ferrot")
    ...     ferrot.solve([[0.0, 1.0], [1.0, 0.0]], reg=0).save(path)
    ...     result = ferrot.load(path)
    >>> result.plan.round(3).tolist()
    [[0.5, 0.0], [0.0, 0.5]]
    """
    with open(path, "rb") as file:
        return _read(file, os.fspath(path))
