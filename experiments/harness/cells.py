"""A cell is one filter on one data set: the unit that is computed, stored and shared."""

from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

from pdanse_jax._core.method import Method

# The methods that start from a fitted Kalman filter: they take time steps, and smooth.
STAGED = ("default", "kalman")
LEARNED = (*STAGED, "grid", "paper", "paper-literal", "danse")
MODEL_DRIVEN = ("particle", "reference", "smoother", "enkf", "ekf")
RECORDED = ("labyrinth", "uwb", "outdoor", "woods", "starry", "pendulum")


class Sizes(NamedTuple):
    """Data sets are (sequences, steps)."""

    train: tuple[int, int] = (1000, 200)
    test: tuple[int, int] = (100, 2000)
    tuning: tuple[int, int] = (4, 1000)
    reference_sequences: int = 5
    reference_particles: tuple[int, ...] = (2000, 4000, 8000, 16_000, 32_000)
    recorded_steps: int | None = None


FULL = Sizes()
QUICK = Sizes((16, 30), (2, 60), (2, 30), 2, (50, 100), 400)
_QUICK_METHOD = {"steps": 4, "batch_size": 4, "hidden_size": 8, "head_size": 8, "num_layers": 1}


@dataclass(frozen=True)
class Cell:
    """
    Attributes:
        data: "lorenz63", "lorenz96", "motion", "field" or one of `RECORDED`.
        filter: one of `LEARNED` or `MODEL_DRIVEN`.
        sensor, smnr_db, labelled_percent: for a simulated system.
        changes: (field, value) pairs that alter the named `Method`.
        variant: a change to the data or to what the filter is told, or the name of a motion
            or field.
        seed: of training and filtering.
        data_seed: of the simulation.
        quick: tiny sizes, which show that the code runs and measure nothing.
    """

    data: str
    filter: str
    sensor: str = ""
    smnr_db: int | None = None
    labelled_percent: int = 0
    changes: tuple[tuple[str, object], ...] = ()
    variant: str = ""
    seed: int = 0
    data_seed: int = 0
    quick: bool = False

    @property
    def name(self) -> str:
        parts = [
            self.data,
            self.sensor,
            "" if self.smnr_db is None else f"{self.smnr_db}db",
            f"labelled{self.labelled_percent}" if self.labelled_percent else "",
            self.filter,
            *(f"{field}={value}" for field, value in self.changes),
            self.variant,
            f"seed{self.seed}" if self.seed else "",
            f"data{self.data_seed}" if self.data_seed else "",
        ]
        return "-".join(part for part in parts if part).lower()

    @property
    def sizes(self) -> Sizes:
        if self.quick:
            return QUICK
        return FULL._replace(train=(1000, 100)) if self.variant == "short" else FULL

    @property
    def method(self) -> Method:
        name = "default" if self.filter == "grid" else self.filter
        return Method.named(name, **dict(self.changes) | (_QUICK_METHOD if self.quick else {}))

    def configuration(self) -> dict[str, object]:
        """Everything that a stored result must share with this cell to stand for it."""
        settings = asdict(self) | {"changes": dict(self.changes)}
        sizes = self.sizes._asdict()
        if self.data in RECORDED:
            used = ["recorded_steps"]
        elif self.data in ("motion", "field"):
            used = []
        elif self.filter in ("reference", "smoother"):
            used = ["test", "reference_sequences", "reference_particles"]
        else:
            used = {"particle": ["test"], "enkf": ["tuning", "test"]}.get(
                self.filter, ["train", "test"]
            )
        settings["sizes"] = {name: sizes[name] for name in used}
        if self.filter in LEARNED:
            settings["method"] = asdict(self.method)
        return settings

    def baseline(self, name: str) -> "Cell":
        """A model-driven filter on the same test data. It uses no labels, so rows share it."""
        return replace(self, filter=name, labelled_percent=0, changes=(), variant="", seed=0)


def sweep(
    system: str,
    sensor: str,
    *,
    labelled_percents: tuple[int, ...] = (0,),
    smnrs_db: tuple[int, ...] = (0, 10, 20, 30),
    methods: tuple[str, ...] = ("default", "paper"),
    **changes: object,
) -> list[Cell]:
    """Each method at each share of labels and noise level, and the baselines beside them."""
    learned = [
        Cell(system, method, sensor, smnr_db, percent, tuple(sorted(changes.items())))
        for percent in labelled_percents
        for smnr_db in smnrs_db
        for method in methods
    ]
    names = ("enkf",) if system == "lorenz96" else ("particle", "reference")
    return list(dict.fromkeys(learned + [cell.baseline(n) for cell in learned for n in names]))


def recorded(name: str, *, truth: bool = False) -> list[Cell]:
    """Our filters and the tuned EKFs; with `truth`, also the default given a minute of it."""
    ours = [Cell(name, "default"), Cell(name, "kalman")]
    ours += [Cell(name, "default", variant="truth")] * truth
    return [*ours, Cell(name, "ekf"), Cell(name, "ekf", variant="uncalibrated")]


def repeats(cell: Cell, count: int = 3) -> list[Cell]:
    """The further training seeds that bring `cell` to `count` runs, on the same data."""
    return [replace(cell, seed=seed) for seed in range(1, count)]
