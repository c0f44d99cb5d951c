"""A GRU layer over a whole window, with a hand-written backward pass. Arrays are (T, B, size).

Only the product with the hidden state stays inside the scans. The input's projection and every
weight's gradient become one large product each, where automatic differentiation would accumulate
a small one at each step. Only `fit` comes here, so the filter and the losses keep forward mode.
"""

import jax
import jax.numpy as jnp
from jax import Array

from .._recurrent.gru import Weights, sigmoid

_Saved = tuple[Array, tuple[Array, ...]]


def outputs(weights: Weights, hidden: Array, x: Array) -> Array:
    """The hidden state after each step, starting from `hidden` (B, H)."""
    projected = _flat(x) @ weights.input_kernel.T + weights.bias
    projected = projected.reshape(*x.shape[:2], -1)
    return _recur(weights.hidden_kernel, weights.candidate_bias, hidden, projected)


def _flat(values: Array) -> Array:
    return values.reshape(-1, values.shape[-1])


@jax.custom_vjp
def _recur(kernel: Array, bias: Array, hidden: Array, projected: Array) -> Array:
    return _forward(kernel, bias, hidden, projected)[0]


def _forward(kernel: Array, bias: Array, hidden: Array, projected: Array) -> tuple[Array, _Saved]:
    def step(before: Array, projected: Array) -> tuple[Array, tuple[Array, ...]]:
        reset_x, keep_x, candidate_x = jnp.split(projected, 3, axis=1)
        reset_h, keep_h, candidate_h = jnp.split(before @ kernel.T, 3, axis=1)
        reset, keep = sigmoid(reset_x + reset_h), sigmoid(keep_x + keep_h)
        recalled = reset * (candidate_h + bias)
        candidate = jnp.tanh(candidate_x + recalled)
        after = candidate + keep * (before - candidate)
        return after, (after, before, reset, keep, candidate, recalled)

    after, *saved = jax.lax.scan(step, hidden, projected)[1]
    return after, (kernel, tuple(saved))


def _backward(saved: _Saved, d_outputs: Array) -> tuple[Array, Array, Array, Array]:
    kernel, history = saved

    def step(d_hidden: Array, now: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        d_output, before, reset, keep, candidate, recalled = now
        d_hidden = d_hidden + d_output
        d_candidate = d_hidden * (1 - keep) * (1 - candidate**2)
        d_keep = d_hidden * (before - candidate) * keep * (1 - keep)
        d_reset = d_candidate * recalled * (1 - reset)
        d_gates = jnp.concatenate([d_reset, d_keep, d_candidate * reset], axis=1)
        return d_hidden * keep + d_gates @ kernel, (d_gates, d_candidate)

    d_hidden, by_step = jax.lax.scan(
        step, jnp.zeros_like(d_outputs[0]), (d_outputs, *history), reverse=True
    )
    d_gates, d_candidate = by_step
    gated = 2 * kernel.shape[1]
    return (
        _flat(d_gates).T @ _flat(history[0]),
        _flat(d_gates)[:, gated:].sum(0),
        d_hidden,
        jnp.concatenate([d_gates[..., :gated], d_candidate], axis=-1),
    )


_recur.defvjp(_forward, _backward)
