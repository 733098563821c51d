"""Containers of named arrays (HDF5, NPZ and .npy files), read a range of rows at a time."""

import io
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import EllipsisType
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from pyml.core.errors import InputError

Origin = Path | bytes


@dataclass(frozen=True)
class Stored:
    """An array in a file. It can be pickled, and holds the file open only while it reads."""

    origin: Origin
    key: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @property
    def on_disk(self) -> bool:
        """Whether some rows can be read without reading those before them."""
        return isinstance(self.origin, Path)

    def read(self, rows: slice | EllipsisType = ...) -> NDArray[Any]:
        """Some rows of the array."""
        raise NotImplementedError


@dataclass(frozen=True)
class _Mapped(Stored):
    """Raw values at an offset. Each read makes a map of its own, whose pages go when the rows do."""

    offset: int
    fortran: bool = False

    def read(self, rows: slice | EllipsisType = ...) -> NDArray[Any]:
        order: Any = "F" if self.fortran else "C"
        if isinstance(self.origin, bytes):
            return np.ndarray(self.shape, self.dtype, self.origin, self.offset, order=order)[rows]
        return np.asarray(np.memmap(self.origin, self.dtype, "r", self.offset, self.shape, order)[rows])


@dataclass(frozen=True)
class _Zipped(Stored):
    """A member of an archive. Reading it whole tests its checksum; a part comes from the ``mapped`` form."""

    mapped: Stored | None

    @property
    def on_disk(self) -> bool:
        return self.mapped is not None and self.mapped.on_disk

    def read(self, rows: slice | EllipsisType = ...) -> NDArray[Any]:
        if self.mapped and rows not in (..., slice(0, *self.shape[:1])):
            return self.mapped.read(rows)
        with zipfile.ZipFile(_file(self.origin)) as archive, archive.open(self.key) as member:
            return npy.read_array(member, allow_pickle=False)[rows]


class _Hdf5(Stored):
    def read(self, rows: slice | EllipsisType = ...) -> NDArray[Any]:
        import h5py

        with h5py.File(_file(self.origin), "r", locking=False) as file:
            return file[self.key][rows]


def _file(origin: Origin) -> Path | IO[bytes]:
    return origin if isinstance(origin, Path) else io.BytesIO(origin)


def _open(origin: Origin) -> IO[bytes]:
    return origin.open("rb") if isinstance(origin, Path) else io.BytesIO(origin)


@contextmanager
def damage_named(name: str) -> Iterator[None]:
    """Turn the many errors that a damaged file raises into one."""
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(
            f"cannot find {name}; on a cluster, every worker needs it at the same path"
        ) from None
    except (
        OSError,
        EOFError,
        ValueError,
        TypeError,
        KeyError,
        RuntimeError,
        zlib.error,
        zipfile.BadZipFile,
    ) as error:
        raise InputError(f"{name} is truncated or damaged: {error}") from None


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    old = npy.read_magic(file) == (1, 0)
    return npy.read_array_header_1_0(file) if old else npy.read_array_header_2_0(file)


def npy_array(origin: Origin, offset: int = 0) -> Stored:
    """The array that ``numpy.save`` wrote at ``offset``."""
    with _open(origin) as file:
        file.seek(offset)
        shape, fortran, dtype = _header(file)
        return _Mapped(origin, "", shape, dtype, file.tell(), fortran)


def npz_arrays(origin: Origin) -> dict[str, Stored]:
    """The arrays of an NPZ file. Those that are not compressed can be streamed."""
    arrays = {}
    with _open(origin) as file, zipfile.ZipFile(file) as archive:
        for member in archive.infolist():
            key = member.filename.removesuffix(".npy")
            if key == member.filename:
                continue
            with archive.open(member) as content:
                shape, _, dtype = _header(content)
            mapped = None
            if member.compress_type == zipfile.ZIP_STORED:
                # The content follows a 30-byte header that ends with the lengths of two more fields.
                file.seek(member.header_offset + 26)
                lengths = struct.unpack("<HH", file.read(4))
                mapped = npy_array(origin, file.tell() + sum(lengths))
            arrays[key] = _Zipped(origin, member.filename, shape, dtype, mapped)
    return arrays


def hdf5_arrays(name: str, origin: Origin) -> dict[str, Stored]:
    """The data sets of an HDF5 file, by their paths."""
    import h5py

    arrays: dict[str, Stored] = {}

    def add(key: str, item: Any) -> None:
        if "pandas_type" in item.attrs:
            raise InputError(f"{name} is in pandas' own HDF5 layout; save the frame with to_parquet")
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            dtype = np.dtype("S") if h5py.check_string_dtype(item.dtype) else item.dtype
            arrays[key] = _Hdf5(origin, key, item.shape, dtype)

    with h5py.File(_file(origin), "r", locking=False) as file:
        if str(file.attrs.get("format")) == "pyml-run":
            raise InputError(f"{name} is a pyml run file, not data")
        file.visititems(add)
    return arrays
