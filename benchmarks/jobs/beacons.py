"""A trolley whose three tags range beacons on a circle. The state is (x, y, heading)."""

from types import ModuleType
from typing import NamedTuple

import numpy as np

NOISE_VAR, ACCELERATION_VAR = 0.06**2, 2e-4**2
_TAGS = 0.3 * np.array([[1, 0], [-0.5, 0.8], [-0.5, -0.8]])


class Trolley(NamedTuple):
    sequences: int
    length: int
    beacons: int = 8

    @property
    def places(self) -> np.ndarray:
        angles = 2 * np.pi * np.arange(self.beacons) / self.beacons
        return 8 * np.column_stack([np.cos(angles), np.sin(angles)])

    def offsets(self, state: np.ndarray, xp: ModuleType = np) -> tuple[np.ndarray, np.ndarray]:
        """East and north from each beacon to each tag: (3, beacons)."""
        cos, sin, places = xp.cos(state[2]), xp.sin(state[2]), self.places
        east = state[0] + cos * _TAGS[:, :1] - sin * _TAGS[:, 1:] - places[None, :, 0]
        return east, state[1] + sin * _TAGS[:, :1] + cos * _TAGS[:, 1:] - places[None, :, 1]

    def ranges(self, state: np.ndarray, xp: ModuleType = np) -> np.ndarray:
        return xp.hypot(*self.offsets(state, xp)).ravel()

    def jacobian(self, state: np.ndarray) -> np.ndarray:
        east, north = self.offsets(state)
        arm_east, arm_north = (
            part + place - at
            for part, place, at in zip((east, north), self.places.T, state, strict=False)
        )
        slopes = np.stack([east, north, north * arm_east - east * arm_north], -1)
        return (slopes / np.hypot(east, north)[..., None]).reshape(-1, 3)

    def simulate(self, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """States and ranges, each (sequences, length, ...). A weak spring keeps it in the room."""
        rng = np.random.default_rng(seed)
        states, rate = np.zeros((self.sequences, self.length, 3)), np.zeros((self.sequences, 3))
        for t in range(1, self.length):
            push = ACCELERATION_VAR**0.5 * rng.normal(size=rate.shape) - 1e-5 * states[:, t - 1]
            rate = 0.998 * rate + push
            states[:, t] = states[:, t - 1] + rate
        y = np.array([[self.ranges(state) for state in one] for one in states])
        return states, (y + NOISE_VAR**0.5 * rng.normal(size=y.shape)).astype(np.float32)


def position_error(states: np.ndarray, means: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.sum((np.asarray(means)[:, :2] - states[:, :2]) ** 2, -1))))
