"""Runs exported steps where neither this package nor any sensor can be imported.

Each argument STEM names a program STEM.step and its rows STEM.npz, and gets a STEM.out.npz.
"""

import sys
from pathlib import Path

import jax
import numpy as np

sys.modules.update(dict.fromkeys(["pdanse_jax", "tests", "flax", "optax"]))

for stem in sys.argv[1:]:
    program = jax.export.deserialize(bytearray(Path(f"{stem}.step").read_bytes()))
    step, rows = jax.jit(program.call), dict(np.load(f"{stem}.npz"))
    carry = tuple(np.zeros(part.shape, part.dtype) for part in program.in_avals[:2])
    estimates = []
    for index, y in enumerate(rows.pop("y")):
        carry, estimate = step(carry, y, **{name: part[index] for name, part in rows.items()})
        estimates.append(estimate)
    np.savez(f"{stem}.out.npz", **jax.tree.map(lambda *parts: np.stack(parts), *estimates))
