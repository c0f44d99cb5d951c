"""The words for cells in tables and figures."""

from .cells import Cell

FILTERS = {
    "default": "Default method",
    "paper": "Paper's method",
    "danse": "DANSE",
    "particle": "Particle filter",
    "reference": "Reference",
    "enkf": "Tuned EnKF",
    "constant-velocity": "Constant-velocity EKF",
    "unicycle": "Unicycle EKF",
}
_RECORDINGS = {"pendulum": "Double pendulum", "uwb": "UWB trolley", "woods": "Lost in the woods"}
_VARIANTS = {
    "learned-noise": "noise learned",
    "outliers": "2% outliers",
    "outliers-student-t": "2% outliers, `dof=4`",
}
_CHANGES = {"supervised_only": "supervised only", "num_particles": "L = {}"}


def setting(cell: Cell) -> str:
    """How the cell was trained."""
    if cell.variant:
        return _VARIANTS[cell.variant]
    labels = f"{cell.labelled_percent}% labels" if cell.labelled_percent else "no labels"
    changes = (_CHANGES.get(field, field + " = {}").format(value) for field, value in cell.changes)
    return ", ".join([labels, *changes])


def case(cell: Cell, *, labels: bool = True) -> str:
    """The cell's data. The system is Lorenz-63 unless it is named."""
    if cell.data in _RECORDINGS:
        return _RECORDINGS[cell.data]
    name = "Lorenz-96" if cell.data == "lorenz96" else cell.sensor.capitalize()
    return ", ".join([name, f"{cell.smnr_db} dB", *[setting(cell)] * labels])
