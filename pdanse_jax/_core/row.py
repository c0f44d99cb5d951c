"""The data that a filter takes in at one step."""

from typing import Any, NamedTuple


class Row(NamedTuple):
    """The data of one time step. Stacked along a first axis, rows make sequences."""

    y: Any  # (n, B)
    noise_var: Any  # broadcastable to (n, B), or None
    inputs: Any  # (k, B) or None
    context: Any  # (..., B) or None
    dt: Any = None  # (B,) time since the previous step, or None
