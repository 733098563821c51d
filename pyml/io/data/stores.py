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
Rows = slice | EllipsisType


@dataclass(frozen=True)
class Stored:
    """An array in a file. It can be pickled, and holds the file open only while it reads.

    Attributes:
        offset: Where the values start, if they lie in the file as they would in memory.
    """

    origin: Origin
    key: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    offset: int | None = None
    fortran: bool = False
    # NumPy's formats pickle Python objects, and HDF5 has them only for text.
    reads_objects = False

    @property
    def on_disk(self) -> bool:
        """Whether some rows can be read without reading those before them."""
        return isinstance(self.origin, Path)

    def read(self, rows: Rows = ...) -> NDArray[Any]:
        """Some rows. A part is mapped if it can be; the whole goes through the format's own checks."""
        whole = rows in (..., slice(0, *self.shape[:1]))
        return self._decode(rows) if whole or self.offset is None else self._map(rows)

    def _decode(self, rows: Rows) -> NDArray[Any]:
        return self._map(rows)

    def _map(self, rows: Rows) -> NDArray[Any]:
        """Each read makes a map of its own, whose pages leave memory when the rows do."""
        buffer = self.origin if isinstance(self.origin, bytes) else np.memmap(self.origin, mode="r")
        array = np.ndarray(
            self.shape, self.dtype, buffer, self.offset or 0, order="F" if self.fortran else "C"
        )
        return np.require(array[rows], requirements="A")


class _Zipped(Stored):
    @property
    def on_disk(self) -> bool:
        return super().on_disk and self.offset is not None

    def _decode(self, rows: Rows) -> NDArray[Any]:
        with zipfile.ZipFile(_file(self.origin)) as archive, archive.open(self.key) as member:
            return npy.read_array(member, allow_pickle=False)[rows]


class _Hdf5(Stored):
    reads_objects = True

    def _decode(self, rows: Rows) -> NDArray[Any]:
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
        return Stored(origin, "", shape, dtype, file.tell(), fortran)


def npz_arrays(origin: Origin) -> dict[str, Stored]:
    """The arrays of an NPZ file. Those that are not compressed can be streamed."""
    arrays: dict[str, Stored] = {}
    with _open(origin) as file, zipfile.ZipFile(file) as archive:
        for member in archive.infolist():
            key = member.filename.removesuffix(".npy")
            if key == member.filename:
                continue
            with archive.open(member) as content:
                shape, fortran, dtype = _header(content)
            offset = None
            if member.compress_type == zipfile.ZIP_STORED:
                # The content follows a 30-byte header that ends with the lengths of two more fields.
                file.seek(member.header_offset + 26)
                lengths = struct.unpack("<HH", file.read(4))
                offset = npy_array(origin, file.tell() + sum(lengths)).offset
            arrays[key] = _Zipped(origin, member.filename, shape, dtype, offset, fortran)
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
            plain = (
                dtype.kind in "fiu"
                and not file.userblock_size
                and item.id.get_type() == h5py.h5t.py_create(dtype)
            )
            arrays[key] = _Hdf5(origin, key, item.shape, dtype, item.id.get_offset() if plain else None)

    with h5py.File(_file(origin), "r", locking=False) as file:
        if str(file.attrs.get("format")) == "pyml-run":
            raise InputError(f"{name} is a pyml run file, not data")
        file.visititems(add)
    return arrays
