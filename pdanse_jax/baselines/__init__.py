"""Filters and a smoother that know the dynamics: the limit that a learned prior can approach."""

from .ensemble import ensemble_kalman_filter, ring_taper
from .particle import particle_filter, particle_smoother

__all__ = ["ensemble_kalman_filter", "particle_filter", "particle_smoother", "ring_taper"]
