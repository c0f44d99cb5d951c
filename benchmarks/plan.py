"""The sizes of the work."""

from pathlib import Path
from typing import NamedTuple

PAPER_NMSE_DB = -15.48  # Lorenz-63 through the cubic sensor at 20 dB


class Recording(NamedTuple):
    """Simulated Lorenz-63 sequences."""

    sequences: int
    length: int
    seed: int
    sensor: str = "cubic"
    smnr_db: int = 20

    def __str__(self) -> str:
        return f"{self.sequences:,} × {self.length:,}"

    def path(self, scratch: Path) -> Path:
        return scratch / f"{'-'.join(map(str, self))}.npz"


class Trained(NamedTuple):
    """A model that is trained once and then kept."""

    method: str  # or "motion", for the default with a motion model
    steps: int
    data: Recording

    def path(self, scratch: Path) -> Path:
        return scratch / f"{self.method}-{self.steps}-{self.data.path(scratch).stem}.model"


class Plan(NamedTuple):
    rounds: int
    train: Recording
    test: Recording
    paper: Trained
    default: Trained
    motion: Trained
    camera: Trained
    batch_size: int
    timed_steps: int  # `fit` validates once in so many steps of a short run
    matrix_size: int
    cold_start_steps: int
    smoother_steps: int | None
    bootstrap: Recording
    scaling_base: Recording
    long_recording: Recording
    trolley_steps: int
    csv_rows: int
    grid: tuple[int, int]  # the smaller grid's sites, and the steps
    scratch: Path = Path()

    @property
    def smoother_path(self) -> Path:
        """Where the timed `fit` leaves its model for the jobs that follow."""
        return self.scratch / "smoother.model"


_TRAIN = Recording(1000, 200, seed=0)
FULL = Plan(
    rounds=3,
    train=_TRAIN,
    test=Recording(100, 2000, seed=1),
    # Only the default method's time depends on its weights: it works harder when it is lost.
    paper=Trained("paper", 64, _TRAIN),
    default=Trained("default", 400, _TRAIN),
    motion=Trained("motion", 400, _TRAIN),
    camera=Trained("default", 200, Recording(100, 200, seed=0, sensor="camera")),
    batch_size=128,
    timed_steps=32,
    matrix_size=2048,
    cold_start_steps=300,
    smoother_steps=None,
    # At 20 dB a thousand particles now and then lose the track, which would fail the comparison.
    bootstrap=Recording(8, 1000, seed=2, smnr_db=10),
    scaling_base=Recording(32, 500, seed=3),
    long_recording=Recording(1, 1_000_000, seed=4),
    trolley_steps=20_000,
    csv_rows=1_000_000,
    grid=(100, 200),
)

_TINY = Recording(20, 25, seed=0)
QUICK = Plan(
    rounds=1,
    train=_TINY,
    test=_TINY,
    paper=Trained("paper", 33, _TINY),
    default=Trained("default", 33, _TINY),
    motion=Trained("motion", 33, _TINY),
    camera=Trained("default", 1, _TINY._replace(sensor="camera")),
    batch_size=16,
    timed_steps=32,
    matrix_size=128,
    cold_start_steps=33,
    smoother_steps=33,
    bootstrap=_TINY,
    scaling_base=_TINY,
    long_recording=Recording(1, 1000, seed=4),
    trolley_steps=400,
    csv_rows=5000,
    grid=(10, 40),
)
