"""Name channels and components in a warning."""

import numpy as np

_MOST_NAMED = 6


def named(noun: str, chosen: np.ndarray) -> str:
    """For a mask, such words as "channel 2", "channels 0, 3" and "every channel"."""
    indices = np.flatnonzero(chosen)
    if len(indices) == len(chosen) > 1:
        return f"every {noun}"
    more = f" and {len(indices) - _MOST_NAMED} more" if len(indices) > _MOST_NAMED else ""
    return f"{noun}{'s' * (len(indices) > 1)} {', '.join(map(str, indices[:_MOST_NAMED]))}{more}"
