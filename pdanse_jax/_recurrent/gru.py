"""The GRU's arithmetic, with fused gates and the batch last."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Weights(NamedTuple):
    """Rows are the reset gate, the keep gate and the candidate, in that order."""

    input_kernel: Array  # (3H, features)
    hidden_kernel: Array  # (3H, H)
    bias: Array  # (3H,)
    candidate_bias: Array  # (H,), inside the reset gate


def sigmoid(x: Array) -> Array:
    return 0.5 * jnp.tanh(0.5 * x) + 0.5


def step(weights: Weights, hidden: Array, x: Array) -> Array:
    reset_x, keep_x, candidate_x = jnp.split(weights.input_kernel @ x + weights.bias[:, None], 3)
    reset_h, keep_h, candidate_h = jnp.split(weights.hidden_kernel @ hidden, 3)
    reset, keep = sigmoid(reset_x + reset_h), sigmoid(keep_x + keep_h)
    candidate = jnp.tanh(candidate_x + reset * (candidate_h + weights.candidate_bias[:, None]))
    return candidate + keep * (hidden - candidate)
