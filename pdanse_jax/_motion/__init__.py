"""The default filter: a fitted motion and noise model, which a network may correct.

Arrays have the batch last. The belief is over z, the state and then its velocity, of size d = 2m.
Covariances and velocities are in standard units: the state's usual spread, and the usual time step.
"""
