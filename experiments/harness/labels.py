"""The words for cells in tables and figures."""

from .cells import Cell

FILTERS = {
    "default": "Default method",
    "grid": "On a grid",
    "paper": "Paper's method",
    "paper-literal": "Paper's method and schedule",
    "danse": "DANSE",
    "particle": "Particle filter",
    "reference": "Reference",
    "enkf": "Tuned EnKF",
    "kalman": "Kalman stage alone",
    "smoother": "Smoother that knows the dynamics",
    "ekf": "Tuned EKF",
}
_RECORDINGS = {
    "labyrinth": "Labyrinth",
    "uwb": "UWB trolley",
    "outdoor": "Outdoor UWB",
    "woods": "Lost in the woods",
    "starry": "Starry Night",
    "pendulum": "Double pendulum",
}
MOTIONS = {
    "drift": "Drifts on to 30 times the training tracks' reach",
    "far-start": "Starts that far away",
    "constant-speed": "Exactly constant speed, beyond the training stretch",
    "parked": "Parked in training, then moves off",
    "short-recording": "An oscillator, from one recording of 100 steps",
    "longer-steps": "Uneven time steps, four times as long as in training",
    "velocity": "Velocity, from measured positions",
    "quieter-sensor": "The noise falls tenfold after training",
    "louder-sensor": "The noise rises tenfold after training",
    "logarithm": "A positive state over three decades, `h = log`",
    "mixed-oscillators": "Eight states through a matrix of condition 89",
    "sharp-turns": "A steady speed with sharp turns",
    "livelier": "A precise sensor, and five times the acceleration of training",
}
_VARIANTS = {
    "truth": "60 s of true states",
    "uncalibrated": "no offsets or delay",
    "variance-low": "variance stated 0.3 times",
    "variance-high": "variance stated 3 times",
    "outliers": "2% outliers",
    "outliers-student-t": "2% outliers, `dof=4`",
    "smoothed": "no labels, trained smoother",
    "short": "no labels, 1,000 × 100 steps",
}
_CHANGES = {"supervised_only": "supervised only", "num_particles": "L = {}"}


def setting(cell: Cell) -> str:
    """How the cell was trained."""
    if cell.variant:
        return _VARIANTS[cell.variant]
    labels = f"{cell.labelled_percent}% labels" if cell.labelled_percent else "no labels"
    changes = (_CHANGES.get(field, field + " = {}").format(value) for field, value in cell.changes)
    return ", ".join([labels, *changes])


def row(cell: Cell) -> str:
    """The cell's filter, and what sets it apart from that filter's other cells."""
    return FILTERS[cell.filter] + (f", {setting(cell)}" if cell.variant else "")


def case(cell: Cell, *, labels: bool = True) -> str:
    """The cell's data. The system is Lorenz-63 unless it is named."""
    if cell.data in _RECORDINGS:
        return _RECORDINGS[cell.data]
    name = "Lorenz-96" if cell.data == "lorenz96" else cell.sensor.capitalize()
    return ", ".join([name, f"{cell.smnr_db} dB", *[setting(cell)] * labels])
