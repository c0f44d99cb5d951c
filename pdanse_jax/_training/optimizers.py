"""The optimiser that each method trains with, unless the user gives one."""

from functools import lru_cache, partial

import jax
import optax

from .._core.method import Method
from .._core.model import Model, Params

_ADAM_MEMORY = 0.99
_ADAM_SIZE = 0.3  # about the RMS of Adam's steps, in learning rates
# Shares of the method's learning rate, on the annealed schedule.
_ADAM_RATE, _HIDDEN_RATE, _READOUT_RATE = 0.5, 0.45, 0.05


def default_for(model: Model, version: int) -> optax.GradientTransformation:
    """`version` is the checkpoint's format, which fixes the optimiser's state."""
    return _default(model.method, model.grid is not None, version)


@lru_cache(maxsize=64)  # the same object, so that a later fit finds its steps compiled
def _default(method: Method, on_grid: bool, version: int) -> optax.GradientTransformation:
    assert method.steps is not None
    if method.schedule == "paper":
        period = max(method.steps // 6, 1)
        return optax.adam(
            optax.exponential_decay(method.learning_rate, period, 0.8, staircase=True)
        )
    if method.schedule == "annealed":
        return _annealed(method)
    if method.feedback and not on_grid and version > 1:
        return _muon(method)
    return adamw(method)


def adamw(method: Method) -> optax.GradientTransformation:
    return optax.chain(
        optax.clip_by_global_norm(1.0),
        optax.adamw(
            _rate(method),
            b2=_ADAM_MEMORY,
            weight_decay=method.weight_decay,
            mask=_network_matrices,
        ),
    )


def _muon(method: Method) -> optax.GradientTransformation:
    """As `adamw`, but with orthogonal steps for the hidden matrices."""
    adam = optax.scale_by_adam(b2=_ADAM_MEMORY)
    parts = {
        "hidden": optax.chain(_orthogonal(), optax.scale(_ADAM_SIZE)),
        "readout": adam,
        "rest": adam,
    }
    return optax.chain(
        optax.clip_by_global_norm(1.0),
        optax.partition(parts, partial(jax.tree.map_with_path, _kind)),
        optax.add_decayed_weights(method.weight_decay, _network_matrices),
        optax.scale_by_learning_rate(_rate(method)),
    )


def _annealed(method: Method) -> optax.GradientTransformation:
    """The readout is slow, as in an unscaled network: a fast one throws the mean far into the flat
    parts of h, from where no gradient brings it back.
    """
    rate = _rate(method)

    def kind(path: jax.tree_util.KeyPath, leaf: jax.Array) -> str:
        return "rest" if "layers_0/input_kernel" in _name(path) else _kind(path, leaf)

    def descend(share: float) -> optax.GradientTransformation:
        return optax.chain(
            optax.add_decayed_weights(method.weight_decay),
            optax.scale_by_learning_rate(lambda step: share * rate(step)),
        )

    adam = optax.scale_by_adam(b2=_ADAM_MEMORY)
    parts = {
        "hidden": optax.chain(_orthogonal(), descend(_HIDDEN_RATE)),
        "readout": optax.chain(adam, descend(_READOUT_RATE)),
        "rest": optax.chain(adam, descend(_ADAM_RATE)),
    }
    return optax.chain(
        optax.clip_by_global_norm(1.0),
        optax.partition(parts, partial(jax.tree.map_with_path, kind)),
    )


def _orthogonal() -> optax.GradientTransformation:
    """Muon's steps, of unit RMS. They follow weak directions that Adam needs far longer for."""

    def as_matrices(params: Params) -> Params:
        return jax.tree.map(lambda _: optax.contrib.MuonDimensionNumbers(), params)

    def to_unit_size(updates: Params, _: Params | None) -> Params:
        return jax.tree.map(lambda step: step * max(step.shape) ** 0.5, updates)

    muon = optax.contrib.scale_by_muon(beta=0.9, weight_dimension_numbers=as_matrices)
    return optax.chain(muon, optax.stateless(to_unit_size))


def _rate(method: Method) -> optax.Schedule:
    assert method.steps is not None
    peak = method.learning_rate
    return optax.warmup_cosine_decay_schedule(
        peak / 20, peak, method.steps // 20, method.steps, peak / 100
    )


def _kind(path: jax.tree_util.KeyPath, leaf: jax.Array) -> str:
    if "readout" in _name(path):
        return "readout"
    return "hidden" if leaf.ndim == 2 else "rest"


def _name(path: jax.tree_util.KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="/")


def _network_matrices(params: Params) -> Params:
    """Which parameters decay. The inputs' steering is a matrix too, but is fitted before."""
    return jax.tree.map_with_path(
        lambda path, leaf: leaf.ndim > 1 and path[0].key != "steering", params
    )
