"""Which code made a result: a digest of the sources that bear on its kind of cell."""

import ast
import hashlib
import subprocess
from fnmatch import fnmatch
from functools import cache
from pathlib import Path

from .cells import LEARNED, RECORDED, STAGED, Cell

ROOT = Path(__file__).parents[2]
# A learned filter depends on the whole package but for these, so a new module counts unasked.
_NOT_NUMERICAL = (
    "cli/*",
    "tables/*",
    "baselines/*",
    "_storage/*",
    "plots.py",
    "*__init__.py",
    "_runtime.py",
    "_core/mappings.py",
    "_inference/bundle.py",
    "_inference/few_buffers.py",
    "_inference/online.py",
    "_inference/single_kernel.py",
    "_training/checkpoints.py",
    "_training/inheritance.py",
)
_ONLY_STAGED = (
    "_motion/*",
    "_diagnostics/*",
    "_training/abruptness.py",
    "_training/anchoring.py",
    "_training/classical.py",
    "_training/blindness.py",
    "_training/coupling.py",
    "_training/descent.py",
    "_training/faint_channels.py",
    "_training/inertia.py",
    "_training/lasting_noise.py",
    "_training/offsets.py",
    "_training/parameter_search.py",
    "_training/profiles.py",
    "_training/residuals.py",
    "_training/rough_track.py",
    "_training/rounding.py",
    "_training/sensor_parameters.py",
    "_training/sensor_regression.py",
    "_training/shared_noise.py",
    "_training/spans.py",
    "_training/spells.py",
    "_training/stages.py",
    "_training/survey.py",
    "_training/dead_reckoning.py",
    "_training/timing.py",
    "_training/tracks.py",
)
# The classes and methods of `_core/model.py` that only a motion model uses.
_ONLY_STAGED_NAMES = (
    *("Noise", "Profile", "Units"),
    *("learned_noise", "noise_powers", "variance_factor", "outlier_share", "sensor_gain"),
    *("rates", "has_jumps", "follows_level", "has_spells"),
)
_ONLY_LARGE = ("_law/*", "_training/laws.py", "_training/sparse_regression.py")
_ONLY_SMOOTHED = ("_training/smoother.py", "_recurrent/smoothing.py")
_ONLY_LABELLED = ("_training/calibration.py", "_training/truth.py")
_ONLY_GRID = ("_grid/*", "_core/grid.py", "_training/grids.py")
_SCORING = ("metrics.py", "_core/measurement.py")
_MODEL_DRIVEN = (
    "baselines/*",
    "systems.py",
    "sensors.py",
    "_arrays/*",
    "_core/linalg.py",
    "_update/likelihood.py",
)
_WITHOUT_EFFECT = ("annotation", "returns", "type_comment", "kind")


def digest(cell: Cell, root: Path = ROOT) -> str:
    """Comments, docstrings, annotations, formatting and the files' names do not change it."""
    shared = None if cell.filter in STAGED else root / "pdanse_jax" / "_core" / "model.py"
    digests = sorted(
        _file_digest(path, _ONLY_STAGED_NAMES * (path == shared)) for path in sources(cell, root)
    )
    return hashlib.sha256("".join(digests).encode()).hexdigest()[:16]


def sources(cell: Cell, root: Path = ROOT) -> list[Path]:
    if cell.filter in LEARNED:
        unused = _NOT_NUMERICAL + (() if cell.filter in STAGED else _ONLY_STAGED)
        unused += () if cell.filter == "grid" else _ONLY_GRID
        is_large = cell.data in ("lorenz96", "motion")
        unused += () if is_large and cell.filter == "default" else _ONLY_LARGE
        unused += () if cell.variant == "smoothed" else _ONLY_SMOOTHED
        labelled = cell.labelled_percent or cell.variant == "truth"
        unused += () if labelled and cell.filter in STAGED else _ONLY_LABELLED
        package = _modules(root) - _modules(root, unused)
    else:
        package = _modules(root, _SCORING + (() if cell.filter == "ekf" else _MODEL_DRIVEN))
    harness = ["scoring", *["learned"] * (cell.filter in LEARNED)]
    if cell.data in RECORDED:
        harness += ["recorded", "recordings"]
        harness += ["ekf", "ekf_models", "tuned_ekf"] * (cell.filter == "ekf")
    elif cell.data == "field":
        harness += ["fields", "field_scores"]
    else:
        harness += ["motions", "motion_scores"] if cell.data == "motion" else ["simulated"]
    example = root.glob(f"examples/{cell.data}.py")
    return [*package, *example, *(root / "experiments" / "harness" / f"{n}.py" for n in harness)]


@cache
def commit() -> str | None:
    """The checkout's commit, marked if its code has been edited since; None outside git."""

    def git(*arguments: str) -> str:
        done = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, check=True)
        return done.stdout.decode().strip()

    try:
        edited = git("status", "--porcelain", "--", "*.py")
        return git("rev-parse", "--short", "HEAD") + "-edited" * bool(edited)
    except (OSError, subprocess.CalledProcessError):
        return None


@cache
def _modules(root: Path, patterns: tuple[str, ...] = ("*",)) -> frozenset[Path]:
    package = root / "pdanse_jax"
    return frozenset(
        path
        for path in package.rglob("*.py")
        if any(fnmatch(path.relative_to(package).as_posix(), pattern) for pattern in patterns)
    )


# Cached, so that a file edited during a long run is not credited with that run's results.
@cache
def _file_digest(path: Path, unused: tuple[str, ...]) -> str:
    module = ast.parse(path.read_bytes())
    scopes: list[ast.Module | ast.ClassDef] = [module]
    scopes += [node for node in module.body if isinstance(node, ast.ClassDef)]
    for scope in scopes:
        scope.body = [node for node in scope.body if getattr(node, "name", None) not in unused]
    imports = [node for node in module.body if isinstance(node, ast.Import | ast.ImportFrom)]
    code = ascii(_outline([node for node in module.body if node not in imports]))
    # An import that only annotations use has no effect either.
    used = [
        (getattr(node, "module", None) or "", alias.name)
        for node in imports
        for alias in node.names
        if ascii(("id", alias.asname or alias.name.split(".")[0])) in code
    ]
    return hashlib.sha256((ascii(sorted(used)) + code).encode()).hexdigest()


def _outline(node: object) -> object:
    """Like `ast.dump`, whose text differs between versions of Python."""
    if isinstance(node, list):
        return [_outline(item) for item in node if not _is_docstring(item)]
    if not isinstance(node, ast.AST):
        return node
    fields = [(name, _outline(value)) for name, value in ast.iter_fields(node)]
    kept = [
        (n, value) for n, value in fields if n not in _WITHOUT_EFFECT and value not in (None, [])
    ]
    return type(node).__name__, kept


def _is_docstring(node: object) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
