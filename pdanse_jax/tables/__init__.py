"""Read and write recordings as text tables and array files. Nothing here imports JAX."""

from .faults import TableError, TableWarning
from .reading import list_files, read_table
from .sequences import Clock, is_readable_time, split_sequences, time_steps
from .streaming import stream_rows
from .table import Table
from .writing import Rows, check_format, write_table, write_text

__all__ = [
    "Clock",
    "Rows",
    "Table",
    "TableError",
    "TableWarning",
    "check_format",
    "is_readable_time",
    "list_files",
    "read_table",
    "split_sequences",
    "stream_rows",
    "time_steps",
    "write_table",
    "write_text",
]
