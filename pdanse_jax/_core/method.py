"""The settings that make up a method. The paper's and the default use the same parts."""

from dataclasses import dataclass, replace
from typing import Any, Literal

from .linalg import UNROLL_LIMIT

_CHOICES = {
    "cell": ("gru", "lstm"),
    "covariance": (None, "full", "diagonal"),
    "update": ("particles", "linear"),
    "bound": ("weighted", "jensen"),
    "schedule": ("cosine", "paper", "annealed"),
}
_COUNTS = (
    "hidden_size",
    "num_layers",
    "head_size",
    "num_particles",
    "filter_particles",
    "steps",
    "batch_size",
    "window",
    "truncation",
)
_FRACTIONS = ("gap_fraction", "averaging", "validation_fraction")


@dataclass(frozen=True, kw_only=True)
class Method:
    """How to build, train and run a filter. `None` means: chosen from the problem's size.

    Attributes:
        motion: fit a motion and noise model first, and let the network correct it. Otherwise the
            network gives the whole prior. By default there is one, unless `feedback`,
            `covariance`, `proposal_iterations`, `bound` or `schedule` rule it out.
        network: with a motion model, whether to train a network at all.
        cell, hidden_size, num_layers: the recurrent network.
        head_size: the width of the layer between that network and the prior.
        feedback: the network reads the last posterior and predicts how it moves. Otherwise it
            reads the measurements alone and predicts the prior outright.
        covariance: the prior's; full for up to six states, diagonal above.
        update: "particles", or "linear" for DANSE's closed form.
        proposal_iterations: relinearisations that move the particles towards the measurement.
            With none they are plain draws from the prior.
        num_particles, filter_particles: in training, and in `filter` and `step`.
        recovery: fall back on wider priors after a surprising measurement.
        bound: the loss on unlabelled steps: the log of the particles' mean weight, or their
            mean log-likelihood as in the paper.
        label_weight: the weight of a labelled step against an unlabelled one.
        label_warmup: a further factor on labelled steps at the start, which falls to one well
            before the end. It lets a short run learn from a few labels without changing the loss.
        fresh_noise: redraw the noise on labelled windows, if the sensor describes them well.
        supervised_only: train on labelled steps alone.
        anchoring: the weight of a pull on the prior towards the state's long-run distribution.
        gap_fraction: the share of steps hidden from the network in training, in runs.
        steps, batch_size: optimiser steps, and windows in each.
        window: the length that long recordings are cut to.
        truncation: time steps per optimiser step; the filter runs on through the window.
        learning_rate, weight_decay: of AdamW. With `feedback` and no grid, the hidden matrices take
            Muon's steps, at about the same size.
        schedule: "cosine" with warm-up and clipping; the paper's 6,000 epochs of plain Adam; or
            "annealed", which is cosine with Muon, a start at zero and widened particles.
        anneal: with the paper's network and loss and `steps` left open, take the annealed
            schedule, unless a state of up to six components has labels.
        averaging: the share of the run over which the weights are averaged.
        validation_fraction: the share of the data held out to choose the best weights.
    """

    motion: bool | None = None
    network: bool = True
    cell: Literal["gru", "lstm"] = "gru"
    hidden_size: int | None = None
    num_layers: int = 1
    head_size: int | None = None
    feedback: bool = True
    covariance: Literal["full", "diagonal"] | None = None
    update: Literal["particles", "linear"] = "particles"
    proposal_iterations: int = 2
    num_particles: int | None = None
    filter_particles: int | None = None
    recovery: bool = True
    bound: Literal["weighted", "jensen"] = "weighted"
    label_weight: float = 5.0
    label_warmup: float = 1.0
    fresh_noise: bool = True
    supervised_only: bool = False
    anchoring: float = 0.01
    gap_fraction: float = 0.05
    steps: int | None = None
    batch_size: int = 32
    window: int = 200
    truncation: int | None = 25
    learning_rate: float = 6e-3
    weight_decay: float = 0.1
    schedule: Literal["cosine", "paper", "annealed"] = "cosine"
    anneal: bool = False
    averaging: float = 0.05
    validation_fraction: float = 0.1

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if getattr(value, "shape", None) == ():  # NumPy's scalars cannot be saved
                object.__setattr__(self, name, value.item())
        if (self.motion or not self.network) and not (
            self.motion is not False and _allows_motion(self)
        ):
            raise ValueError(
                "a motion model, which network=False needs too, takes feedback, a full covariance, "
                "proposal iterations, the weighted bound and the cosine schedule"
            )
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise ValueError(f"{name} must be one of {choices}, not {getattr(self, name)!r}")
        if self.schedule == "annealed" and (self.feedback or self.bound != "jensen"):
            raise ValueError('the annealed schedule takes feedback=False and bound="jensen"')
        for name in _COUNTS:
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int) and value >= 1):
                raise ValueError(f"{name} must be a positive integer, not {value!r}")
        for name in _FRACTIONS:
            if not 0 <= getattr(self, name) < 1:
                raise ValueError(f"{name} must lie in [0, 1), not {getattr(self, name)!r}")
        for name in (
            "proposal_iterations",
            "label_weight",
            "learning_rate",
            "weight_decay",
            "anchoring",
            "label_warmup",
        ):
            if not 0 <= getattr(self, name) < float("inf"):
                raise ValueError(f"{name} must be finite and not negative: {getattr(self, name)}")

    @classmethod
    def named(cls, name: str, **changes: Any) -> "Method":
        """One of "default", "kalman", "paper", "paper-literal" and "danse", with changes."""
        if name not in _NAMED:
            raise ValueError(f"there is no method {name!r}; choose from {', '.join(_NAMED)}")
        return cls(**(_NAMED[name] | changes))


def _allows_motion(method: Method) -> bool:
    return (
        method.feedback
        and method.covariance != "diagonal"
        and method.proposal_iterations > 0
        and method.bound == "weighted"
        and method.schedule == "cosine"
    )


def has_motion(method: Method) -> bool:
    return _allows_motion(method) if method.motion is None else method.motion


def sized(method: Method, state_dim: int, by_component: bool) -> Method:
    """Fill in the settings that follow from the size of the state."""
    small = state_dim <= UNROLL_LIMIT
    method = replace(method, motion=has_motion(method))
    if method.motion:
        # Importance weights degenerate as the state grows, so a large one is left to the line.
        method = replace(method, covariance="full", update=method.update if small else "linear")
    covariance = method.covariance or ("full" if small else "diagonal")
    sampled_dim = 1 if by_component and covariance == "diagonal" else state_dim
    particles = max(16, 4 * sampled_dim)
    return replace(
        method,
        hidden_size=method.hidden_size or (32 if small else 64),
        head_size=method.head_size or (64 if small else 128),
        covariance=covariance,
        num_particles=method.num_particles or particles,
        filter_particles=method.filter_particles or method.num_particles or 2 * particles,
    )


_PAPER: dict[str, Any] = {
    "hidden_size": 80,
    "num_layers": 2,
    "head_size": 128,
    "feedback": False,
    "covariance": "diagonal",
    "proposal_iterations": 0,
    "num_particles": 10,
    "recovery": False,
    "bound": "jensen",
    "label_weight": 1.0,
    "label_warmup": 30.0,
    "fresh_noise": False,
    "anchoring": 0.0,
    "gap_fraction": 0.0,
    "batch_size": 16,
    "truncation": None,
    "weight_decay": 0.0,
    "averaging": 0.0,
}
_NAMED: dict[str, dict[str, Any]] = {
    "default": {},
    "kalman": {"network": False},
    "paper": _PAPER | {"anneal": True},
    "paper-literal": _PAPER
    | {
        "schedule": "paper",
        "batch_size": 128,
        "learning_rate": 1e-4,
        "label_warmup": 1.0,
    },
    "danse": _PAPER | {"update": "linear", "bound": "weighted"},
}
