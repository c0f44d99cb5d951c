"""Read NPY and NPZ files, checking every stated size before anything is allocated."""

import tokenize
import warnings
import zipfile
from math import prod
from typing import IO

import numpy as np

from .faults import TableError, naming_damage, quoted
from .limits import MAX_BYTES, MAX_COLUMNS, check_limit

# An array, or the reason why it cannot be used.
Arrays = dict[str, np.ndarray | str]

NOT_NUMBERS = "is not a full array of real numbers"
_PICKLED = "holds Python objects, which are never unpickled: save plain arrays of numbers"


def read_npy(file: IO[bytes], source: str, size: int) -> np.ndarray | str:
    """The array in `size` bytes of `file`, or the reason why it cannot be used."""
    try:
        version = np.lib.format.read_magic(file)
        # NumPy reads the whole header before it looks at the length.
        start = file.tell()
        if int.from_bytes(file.read(2 if version == (1, 0) else 4), "little") > 2**16:
            raise ValueError("the header is too long")
        file.seek(start)
        read_header = (
            np.lib.format.read_array_header_1_0
            if version == (1, 0)
            else np.lib.format.read_array_header_2_0
        )
        with warnings.catch_warnings(action="ignore"):
            shape, fortran_order, dtype = read_header(file, max_header_size=2**16)
    except (ValueError, TypeError, SyntaxError, IndexError, MemoryError, tokenize.TokenError):
        raise TableError(f"{source} is damaged: its NPY header cannot be read") from None
    if version >= (3, 0) and dtype.names:  # the same header, but in UTF-8
        dtype.names = tuple(n.encode("latin-1").decode("utf-8", "replace") for n in dtype.names)
    if dtype.hasobject:
        return _PICKLED
    stated, held = prod(shape) * dtype.itemsize, size - file.tell()
    if stated != held or min(shape, default=0) < 0:
        raise TableError(
            f"{source} is damaged: its header states shape {shape}, which is {stated:,} bytes, "
            f"but it holds {held:,}"
        )
    if not stated:
        return "is empty"
    data = file.read(stated)
    if len(data) < stated or dtype.shape:
        raise TableError(f"{source} is damaged: it does not hold the data that it states")
    return np.frombuffer(data, dtype).reshape(shape, order="F" if fortran_order else "C")


def read_npz(file: IO[bytes], source: str) -> Arrays:
    arrays: Arrays = {}
    with naming_damage(source, "NPZ"), zipfile.ZipFile(file) as archive:
        members = [item for item in archive.infolist() if item.filename.endswith(".npy")]
        if not members:
            raise TableError(f"{source} is a zip archive with no NumPy arrays: unpack it")
        check_limit(source, len(members), MAX_COLUMNS, "arrays")
        check_limit(source, sum(m.file_size for m in members), MAX_BYTES, "unpacked bytes")
        for member in members:
            name = member.filename.removesuffix(".npy")
            where = f"{source}, array {quoted(name)},"
            # Only deflate unpacks in bounded pieces, and NumPy writes nothing else.
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise TableError(f"{where} is not compressed as NumPy does it")
            if name in arrays:
                raise TableError(f"{where} appears twice")
            with archive.open(member) as content:
                arrays[name] = read_npy(content, where, member.file_size)
    return arrays
