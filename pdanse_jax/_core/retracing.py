"""Keep compiled code in step with the values that a user's function reads.

JAX keeps its programs for as long as the function is the same object. One that reads a global
variable or an attribute would otherwise go on, silently, with the value that it first saw.
"""

import re
import zlib
from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from .mappings import make_room


class Static:
    """A function as part of a program's key, though it may be an object that holds arrays."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __hash__(self) -> int:
        return hash(type(self.function))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Static):
            return False
        try:
            return self.function is other.function or bool(self.function == other.function)
        except ValueError:  # arrays have no single truth value
            return False

    def __repr__(self) -> str:
        return repr(self.function)


def retrace(call: Callable[..., Any], *arguments: object) -> Any:
    """As `jax.eval_shape`, but afresh. If `call` now does other work, JAX forgets its programs.

    Every public call that may compile comes here first, so this is also where room is made.
    """
    make_room()
    program, shapes = jax.make_jaxpr(lambda *given: call(*given), return_shape=True)(*arguments)
    text = re.sub(r"0x[0-9a-f]+", "", str(program))  # a callback is printed with its address
    work = hash((text, *map(_checksum, program.consts)))
    seen = _seen(Static(call), jax.tree.structure(arguments), *program.in_avals)
    if seen and work not in seen:
        jax.clear_caches()
    seen[:] = [work]
    return shapes


@lru_cache(maxsize=4096)  # as many as JAX keeps programs
def _seen(*key: Hashable) -> list[int]:
    return []


def _checksum(constant: object) -> int:
    try:
        return zlib.crc32(np.asarray(constant).tobytes())
    except (TypeError, RuntimeError):  # it is traced, a random key, or held by other hosts
        return 0
