"""Read the numeric arrays of a MAT file (versions 4 to 7).

SciPy's reader allocates whatever a header asks for and can crash on a damaged file, so from
version 5 the few types that hold numbers are read here, with each size checked first.
"""

import io
import struct
import warnings
import zlib
from collections.abc import Iterator
from math import prod

import numpy as np

from .faults import TableError, naming_damage
from .limits import MAX_BYTES, MAX_COLUMNS, check_limit
from .numpy_files import NOT_NUMBERS, Arrays

_DTYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_DTYPES |= {12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED = 14, 15
_STRUCT_CLASS, _OBJECT_CLASS, _NUMERIC_CLASSES = 2, 17, range(6, 16)
_COMPLEX_FLAG = 0x800
_MAX_DEPTH = 8


def read_mat(data: bytes, source: str) -> Arrays:
    """The variables by name. The fields of a struct are named `variable.field`."""
    if 0 in data[:4]:
        return _version_4(data, source)
    order = {b"IM": "<", b"MI": ">"}.get(data[126:128])
    if order is None or data[124:126] != struct.pack(order + "H", 0x0100):
        raise TableError(f"{source} is no known kind of MAT file: save it with save(..., '-v7')")
    arrays: Arrays = {}
    unpacked = 0
    with naming_damage(source, "MAT"):
        for kind, body in _elements(memoryview(data)[128:], order):
            if kind == _COMPRESSED:
                kind, size = struct.unpack(order + "II", zlib.decompressobj().decompress(body, 8))
                unpacked += size
                check_limit(source, unpacked, MAX_BYTES, "unpacked bytes")
                body = _unpacked(body, 8 + size)[8:]
            if kind != _MATRIX:
                raise ValueError("a variable is not an array")
            for name, array in _variables(body, order):
                arrays[name] = array
                check_limit(source, len(arrays), MAX_COLUMNS, "arrays")
    arrays.pop("", None)  # MATLAB's own workspace for objects
    return arrays


def _version_4(data: bytes, source: str) -> Arrays:
    from scipy.io import loadmat  # plain Python for this version, which has no compression

    with (
        naming_damage(source, "MAT"),
        warnings.catch_warnings(action="error", category=UserWarning),
    ):
        variables = loadmat(io.BytesIO(data), chars_as_strings=False)
    return {
        name: array if isinstance(array, np.ndarray) and array.dtype.kind in "iuf" else NOT_NUMBERS
        for name, array in variables.items()
    }


def _unpacked(body: memoryview, size: int) -> memoryview:
    stream = zlib.decompressobj()
    data = stream.decompress(body, size + 1)
    if len(data) != size or not stream.eof:
        raise ValueError("a variable does not unpack to the size that it states")
    return memoryview(data)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(order + "II", data, at)
        if kind >> 16:  # up to four bytes share the tag's eight
            yield kind & 0xFFFF, data[at + 4 : at + 8][: kind >> 16]
            at += 8
            continue
        if size > len(data) - at - 8:
            raise ValueError(f"a header states {size:,} bytes, but {len(data) - at - 8:,} follow")
        yield kind, data[at + 8 : at + 8 + size]
        at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _variables(
    body: memoryview, order: str, path: tuple[str, ...] = ()
) -> Iterator[tuple[str, np.ndarray | str]]:
    elements = _elements(body, order)

    def take() -> tuple[int, memoryview]:
        if (element := next(elements, None)) is None:
            raise ValueError("a variable ends early")
        return element

    def take_numbers() -> np.ndarray:
        kind, data = take()
        if kind not in _DTYPES:
            raise ValueError(f"unknown type of number {kind}")
        return np.frombuffer(data, order + _DTYPES[kind])

    if not body:
        return
    (flags,) = struct.unpack_from(order + "I", take()[1])
    kind = flags & 0xFF
    shape = () if kind == _OBJECT_CLASS else np.frombuffer(take()[1][:256], order + "i4").tolist()
    own_name = bytes(take()[1]).decode("utf-8", "replace")
    path = path or (own_name,)
    name = ".".join(path)
    if kind == _STRUCT_CLASS and prod(shape) == 1 and len(path) < _MAX_DEPTH:
        (length,) = struct.unpack_from(order + "I", take()[1])
        fields = bytes(take()[1])
        for start in range(0, len(fields), max(length, 1)):
            field = fields[start : start + length].split(b"\0")[0].decode("utf-8", "replace")
            yield from _variables(take()[1], order, (*path, field))
    elif kind not in _NUMERIC_CLASSES or flags & _COMPLEX_FLAG:
        yield name, NOT_NUMBERS
    else:
        values = take_numbers()
        if values.size != prod(shape) or min(shape, default=0) < 0:
            raise ValueError(f"{name!r} states shape {tuple(shape)} but holds {values.size} values")
        yield name, values.reshape(shape, order="F") if values.size else "is empty"
