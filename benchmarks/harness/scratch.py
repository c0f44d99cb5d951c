"""Where simulated data and trained models are kept between runs."""

import hashlib
from pathlib import Path

import pdanse_jax

_BENCHMARKS = Path(__file__).parents[1]


def folder() -> Path:
    """A folder named after the sources that fill it, so that a stale model is never timed."""
    sources = sorted(Path(pdanse_jax.__file__).parent.rglob("*.py"))
    sources.append(_BENCHMARKS / "jobs" / "fixtures.py")
    digest = hashlib.sha256(b"".join(source.read_bytes() for source in sources))
    path = _BENCHMARKS / ".scratch" / digest.hexdigest()[:12]
    path.mkdir(parents=True, exist_ok=True)
    return path
