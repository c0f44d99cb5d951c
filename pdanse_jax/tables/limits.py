"""Sizes past which a file is refused, rather than left to exhaust the memory."""

from .faults import TableError

MAX_BYTES = 2**31  # on disk, and again once unpacked
MAX_VALUES = 2**28  # 2 GiB as float64
MAX_CELLS = 2**27  # a text cell takes 16 bytes
MAX_COLUMNS = 20_000
MAX_SEQUENCES = 1_000_000
MAX_LINE = 2**20


def check_limit(source: str, amount: int, limit: int, unit: str) -> None:
    if amount > limit:
        raise TableError(f"{source}: {amount:,} {unit} is past the limit of {limit:,}")
