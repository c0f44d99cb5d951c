"""Keep a process that compiles much within Linux's limit on memory mappings.

On a CPU each compiled kernel takes a few, and JAX keeps its programs. A fit with another h or
another length adds thousands, so a loop over a few dozen logs would crash the process.
"""

import gc
import math
import time
from dataclasses import dataclass
from pathlib import Path

import jax

_MAPS, _LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_MOST_USED = 0.75  # of the room; at the usual limit, the rest holds several fits
_PERIOD = 5.0  # seconds between counts, which can take longer than filtering does


@dataclass
class Mappings:
    counted_at: float = -math.inf
    held: int = 0  # by others: forgetting did not free them, and would not the next time

    def make_room(self) -> None:
        """Have JAX forget its programs if the mappings are running out."""
        if time.monotonic() < self.counted_at + _PERIOD:
            return
        self.counted_at = time.monotonic()
        try:
            limit, used = int(_LIMIT.read_text()), _count()
        except OSError:  # other systems have neither these files nor this limit
            return
        if used - self.held > _MOST_USED * (limit - self.held):
            jax.clear_caches()
            gc.collect()
            self.held = _count()


def _count() -> int:
    return _MAPS.read_bytes().count(b"\n")


make_room = Mappings().make_room
