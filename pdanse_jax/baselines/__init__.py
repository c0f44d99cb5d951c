"""Filters that know the dynamics: the limit that a learned prior can approach."""

from .ensemble import ensemble_kalman_filter, ring_taper
from .particle import particle_filter

__all__ = ["ensemble_kalman_filter", "particle_filter", "ring_taper"]
