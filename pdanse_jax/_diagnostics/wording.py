"""Name channels, components and steps in a warning."""

import numpy as np

_MOST_NAMED = 6


def named(noun: str, chosen: np.ndarray) -> str:
    """For a mask, such words as "channel 2", "channels 0, 3" and "every channel"."""
    indices = np.flatnonzero(chosen)
    if len(indices) == len(chosen) > 1:
        return f"every {noun}"
    more = f" and {len(indices) - _MOST_NAMED} more" if len(indices) > _MOST_NAMED else ""
    return f"{noun}{'s' * (len(indices) > 1)} {', '.join(map(str, indices[:_MOST_NAMED]))}{more}"


def place(places: np.ndarray, row: int) -> str:
    """One of `places` (steps, 2), which hold a sequence and a step in it."""
    sequence, step = places[row]
    return f"step {step} of sequence {sequence}" if places[:, 0].any() else f"step {step}"
