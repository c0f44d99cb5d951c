"""The kinds of filter, behind one interface. Arrays have the batch last."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

from jax import Array

from .._arrays import axes
from .._core.gaussian import Estimate, Gaussian
from .._core.model import Model, Params
from .._core.row import Row
from .._grid import recursion as grid
from .._grid.recursion import Memory as GridMemory
from .._law import recursion as law
from .._law.recursion import Memory as LawMemory
from .._motion import estimates as motion_estimates
from .._motion import recursion as motion
from .._motion.belief import Hindsight
from .._motion.belief import Memory as MotionMemory
from .._recurrent import forecasting, prediction, smoothing
from .._recurrent import recursion as recurrent
from .._recurrent.recursion import Memory as RecurrentMemory

Memory = RecurrentMemory | MotionMemory | GridMemory | LawMemory
Trace = smoothing.Trace | motion_estimates.Trace | law.Trace
Own = TypeVar("Own", bound=Memory)


class Engine(NamedTuple, Generic[Own]):
    initial_params: Callable[[Array, Model], Params]
    blank_memory: Callable[[Model, int], Own]
    draws_at: Callable[[Array, Array, Model, int], Array]
    advance: Callable[[Model, Own, Row, Array], tuple[Own, Estimate]]
    look_ahead: Callable[[Model, Own, Row, int], Gaussian]


_RECURRENT = Engine(
    prediction.initial_params,
    recurrent.blank_memory,
    recurrent.draws_at,
    recurrent.advance,
    forecasting.look_ahead,
)
_MOTION = Engine(
    motion.initial_params,
    motion.blank_memory,
    motion.draws_at,
    motion_estimates.advance,
    motion_estimates.look_ahead,
)
_GRID = Engine(grid.initial_params, grid.blank_memory, grid.draws_at, grid.advance, grid.look_ahead)
_LAW = Engine(law.initial_params, law.blank_memory, law.draws_at, law.advance, law.look_ahead)


def engine(model: Model) -> Engine[Any]:
    """Which memory it takes is known only at run time, from `model`."""
    if model.grid is not None:
        return _GRID
    if model.design.law:
        return _LAW
    return _MOTION if model.method.motion else _RECURRENT


def initial_params(key: Array, model: Model) -> Params:
    params = engine(model).initial_params(key, model)
    if model.design.smoother:
        params["smoother"] = smoothing.initial_params(key, model.with_params(params))
    return params


def starting_at(model: Model, blank: Memory, initial: Gaussian) -> Memory:
    if isinstance(blank, MotionMemory):
        return motion.starting_at(model, blank, initial)
    if isinstance(blank, LawMemory):
        return law.starting_at(model, blank, initial)
    assert isinstance(blank, RecurrentMemory)
    return recurrent.starting_at(model, blank, initial)


def advance(
    model: Model, memory: Memory, row: Row, draws: Array, velocity: bool = False
) -> tuple[Memory, Estimate]:
    if velocity:
        memory, traced = trace(model, memory, row, draws, velocity)
        return memory, traced.estimate
    return engine(model).advance(model, memory, row, draws)


def trace(
    model: Model,
    memory: Memory,
    row: Row,
    draws: Array,
    velocity: bool,
    known: Hindsight | None = None,
) -> tuple[Memory, Trace]:
    """As `advance`, with what `smooth` needs of the step."""
    if isinstance(memory, MotionMemory):
        return motion_estimates.trace(model, memory, row, draws, velocity, known)
    if isinstance(memory, LawMemory):
        return law.trace(model, memory, row, velocity=velocity)
    assert isinstance(memory, RecurrentMemory)
    return smoothing.trace(model, memory, row, draws)


def smooth(
    model: Model, forward: Callable[[Hindsight | None], Any], length: int, width: int
) -> Estimate:
    """`forward` gives the `trace` of every step: (length, ..., width)."""
    if model.design.law:
        return law.smooth(model, forward(None))
    if model.method.motion:
        return motion_estimates.smooth(model, forward, length, width)
    return smoothing.smooth(model, forward(None))


def reported(model: Model, estimate: Estimate) -> Estimate:
    """On a grid the variances stand alone, as matrices would grow with the square of the sites."""
    return axes.with_full_covariances(estimate) if model.grid is None else estimate


def require_motion(model: Model, feature: str) -> None:
    if model.grid is not None:
        raise ValueError(f"a model on a grid does not support {feature}")
    if not model.method.motion:
        raise ValueError(
            f"{feature} needs a motion model, which this model lacks. Fit one with "
            'method=Method(motion=True) or "kalman"; dt= asks for one too'
        )


def require_rate(model: Model, feature: str) -> None:
    if not model.design.law:
        require_motion(model, feature)


def require_smoother(model: Model) -> None:
    if model.grid is not None:
        raise ValueError("a model on a grid does not support smooth")
    if not (model.method.motion or model.design.smoother or model.design.law):
        raise ValueError(
            "smooth needs a motion model or a trained smoother. Fit with the default method and "
            "smoother=True (--smoother on the command line)"
        )
