"""Sort the channels into passes. Those of one pass lie too far apart to correct the same site.

The number of passes depends on the grid's radius and not on its size.
"""

from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from .._core.grid import Layout


class Passes(NamedTuple):
    channels: np.ndarray  # (passes, slots): the channel in each slot
    filled: np.ndarray  # (passes, slots): whether there is one
    slot: np.ndarray  # (passes, sites): the slot that corrects each site
    heard: np.ndarray  # (passes, sites): whether there is one
    distance: np.ndarray  # (passes, sites): from the site to that channel


@lru_cache(maxsize=8)
def plan(layout: Layout) -> Passes:
    grid, homes = layout.grid, np.array(layout.homes)
    places = np.stack(np.unravel_index(np.maximum(homes, 0), grid.shape), axis=1)
    colours = [_colours(length, 2 * grid.radius + 1) for length in grid.shape]
    groups: dict[tuple[int, ...], list[np.integer]] = {}
    earlier = np.zeros(grid.sites, int)
    for channel in np.flatnonzero(homes >= 0):
        colour = (along[place] for along, place in zip(colours, places[channel], strict=True))
        groups.setdefault((earlier[homes[channel]], *colour), []).append(channel)
        earlier[homes[channel]] += 1

    channels = np.full((len(groups), max(map(len, groups.values()))), -1)
    slot = np.full((len(groups), grid.sites), -1)
    distance = np.zeros(slot.shape, np.float32)
    offsets = np.array(list(product(range(-grid.radius, grid.radius + 1), repeat=len(grid.shape))))
    # On a small ring two offsets reach the same site. The shorter is written last.
    offsets = offsets[np.argsort(-np.linalg.norm(offsets, axis=1), kind="stable")]
    for index, group in enumerate(groups.values()):
        channels[index, : len(group)] = group
        for offset in offsets:
            reached = places[group] + offset
            inside = (((reached >= 0) & (reached < grid.shape)) | grid.periodic).all(1)
            sites = np.ravel_multi_index(tuple(reached[inside].T), grid.shape, mode="wrap")
            slot[index, sites] = np.flatnonzero(inside)
            distance[index, sites] = np.linalg.norm(offset)
    return Passes(np.maximum(channels, 0), channels >= 0, np.maximum(slot, 0), slot >= 0, distance)


def _colours(length: int, spacing: int) -> np.ndarray:
    """Each place's position in its block. No block is shorter than `spacing`, unless alone."""
    blocks = np.array_split(np.arange(length), max(length // spacing, 1))
    return np.concatenate([block - block[0] for block in blocks])
