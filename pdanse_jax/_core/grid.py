"""How a large state is arranged in space."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_RADII = {1: 9, 2: 3}  # by the number of dimensions
_FURTHEST = 100


@dataclass(frozen=True, init=False)
class Grid:
    """A state that is a field: `state.reshape(*shape, variables)`, with one law at every site.

    Args:
        shape: the number of sites along each of one or two axes.
        periodic: whether the ends meet; one value, or one for each axis.
        variables: the state's components at each site.
        reach: a site's rate of change depends on the sites within this distance.
        radius: a measurement corrects the sites up to this many away along each axis; by default
            9 in one dimension and 3 in two. Time grows with (2 radius + 1) ** dimensions.
    """

    shape: tuple[int, ...]
    periodic: tuple[bool, ...]
    variables: int
    reach: int
    radius: int

    def __init__(
        self,
        shape: Sequence[int],
        periodic: bool | Sequence[bool] = False,
        *,
        variables: int = 1,
        reach: int = 2,
        radius: int | None = None,
    ) -> None:
        lengths, ends = np.atleast_1d(shape), np.atleast_1d(periodic)
        if lengths.shape not in ((1,), (2,)) or lengths.dtype.kind not in "iu" or lengths.min() < 2:
            raise ValueError(
                f"a grid's shape is one or two whole numbers of at least 2, not {shape!r}"
            )
        if ends.dtype != bool or ends.shape not in ((1,), lengths.shape):
            raise ValueError(
                f"periodic must be True, False or one of them for each axis, not {periodic!r}"
            )
        radius = _RADII[len(lengths)] if radius is None else radius
        for name, count in {"variables": variables, "reach": reach, "radius": radius}.items():
            if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < 1:
                raise ValueError(f"a grid's {name} must be a positive integer, not {count!r}")
            vars(self)[name] = int(count)
        if max(self.reach, self.radius) > _FURTHEST:
            raise ValueError(f"a grid's reach and radius can be at most {_FURTHEST}")
        vars(self).update(
            shape=tuple(lengths.tolist()),
            periodic=tuple(np.broadcast_to(ends, lengths.shape).tolist()),
        )

    @property
    def sites(self) -> int:
        return math.prod(self.shape)


class Layout(NamedTuple):
    """A grid, and where a sensor's channels lie on it."""

    grid: Grid
    homes: tuple[int, ...]  # the site at the middle of what each channel sees; -1 if it sees none
