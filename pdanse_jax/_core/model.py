"""A trained filter, as a pytree."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .grid import Grid, Layout
from .measurement import Sensor
from .method import Method
from .reals import AnyArray

Params = dict[str, Any]  # nested dictionaries of arrays
# The least puts the gate at five deviations. The most leaves the usual values a clear majority.
_OUTLIER_SHARES = 1e-4, 0.3


class Profile(NamedTuple):
    """The range of `profile.sizes` in training, for noise that depends on them."""

    step: AnyArray  # (m,): over which the slopes are taken
    low: AnyArray  # (2, n)
    usual: AnyArray
    high: AnyArray


class Units(NamedTuple):
    """What the motion model takes from the training data, besides what it learns."""

    time_step: AnyArray  # (): the usual one
    noise_std: AnyArray  # (n,): as stated
    least_var: AnyArray  # (n,): what the residuals show of the noise, over the stated variance
    slow_share: AnyArray  # (n,): of each channel's variance
    slow_time: AnyArray  # (): that part's time constant, in the units of `time_step`
    parameter_step: AnyArray  # (p,): changes to h's parameters that move y by about its noise
    steering_speed: AnyArray  # (m,): the inputs' unit of velocity; standard, like the next three
    velocity_scale: AnyArray  # (m,)
    drift_scale: AnyArray  # (2m,): of the network's corrections to the rates
    resolution: AnyArray  # (m,): a usual posterior variance
    reach: AnyArray  # (2m + k + 1,): how far z, the inputs and the time step went
    num_steps: AnyArray  # (): how many were measured
    delay: AnyArray  # (): of the measurements; in the units of `time_step`
    error_factor: AnyArray  # (m,): on the reported deviations, from labels
    error_floor: AnyArray  # (m,): added to the reported variances, from labels or unsure offsets
    network_gain: AnyArray  # ()
    profile: Profile | None = None
    skips_repeats: AnyArray | None = None  # (n,): 1 where a repeated reading is no measurement
    coupling: AnyArray | None = None  # (m, m): how much of component j is in i's rate, roughly
    dropped_var: AnyArray | None = None  # (n,): the stated variance over the learned one, less 1
    attitude: AnyArray | None = None  # (3 or 4, m): takes it from the state; see `body_axes`
    input_jitter: AnyArray | None = None  # (k,): the inputs' error as a measure of the present
    noise_correlation: AnyArray | None = None  # (n, n): of the channels' white noise

    @property
    def is_sluggish(self) -> AnyArray:
        """(m,): the components, such as a bias, that the network neither reads nor moves."""
        return self.drift_scale[: len(self.resolution)] == 0


class Scaling(NamedTuple):
    """What the training data says about units and ranges."""

    y_centre: AnyArray  # (n,)
    y_scale: AnyArray  # (n,)
    y_limit: AnyArray  # (n,): a measurement further than this from the centre is absurd
    state_centre: AnyArray  # (m,)
    state_scale: AnyArray  # (m,)
    state_obscurity: AnyArray  # (m,): 1 where neither labels nor measurements say much, else 0
    state_clarity: AnyArray  # (m,): 1 where there are no labels but measurements say it all, else 0
    input_centre: AnyArray  # (k,)
    input_scale: AnyArray  # (k,)
    longest_gap: AnyArray  # (): the network has not learned to predict further ahead than this
    context: AnyArray | None = None  # one step's, with which h can be called
    units: Units | None = None  # with a motion model


class Design(NamedTuple):
    """The part of a model that is fixed at compile time."""

    method: Method
    by_component: bool  # the prior is diagonal and channel i depends on component i alone
    learned_noise: bool  # the sensor's noise_var is learned, not stated
    # With a motion model:
    learned: tuple[str, ...] = ()  # parts of the noise, and "lead", "jumps" and "spells"
    slow: bool = False  # the reported covariance allows for slow errors
    network: bool = False  # a network corrects the motion
    # Without one:
    layout: Layout | None = None  # on a grid
    smoother: bool = False  # a network alone has been given one
    law: bool = False  # a fitted law of motion gives the prior, and there is no network

    @property
    def has_jumps(self) -> bool:
        return "jumps" in self.learned

    @property
    def follows_level(self) -> bool:
        """The filter follows the noise where it is louder or quieter than in training."""
        return "level" in self.learned

    @property
    def has_spells(self) -> bool:
        """The training data had loud spells, so training follows the level too."""
        return "spells" in self.learned


class Noise(NamedTuple):
    """The sensor's error as a model sees it, in the units of `y` and `dt`.

    Attributes:
        white_var: (n,) the variance of the part that is new at every step.
        slow_var: (n,) the variance of the part that is correlated in time.
        time_constant: the time over which that correlation falls to 1/e.
        offset: (n,) with `gain`, each channel reads gain · h(x) + offset on average.
        outlier_share: of the values that are wild. Zero with `dof`, whose tails stand for them.
        delay: how old the state is that a measurement describes. Estimates make up for it.
        gain: (n,) see `offset`. It is 1 for an angle.
        reading_power, slope_power: (n,) the deviations are proportional to these powers of |h(x)|
            and of h's slope. The variances above are those of a typical step.
        skips_repeats: (n,) whether a reading that equals the channel's last is taken as missing.
        correlation: (n, n) of the white part between the channels, or None if none was found.
    """

    white_var: Array
    slow_var: Array
    time_constant: Array
    offset: Array
    outlier_share: Array
    delay: Array
    gain: Array
    reading_power: Array
    slope_power: Array
    skips_repeats: Array
    correlation: Array | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A trained filter: make one with `fit` or `load`.

    `sensor`, `method`, `grid`, `noise`, `rates` and `network_gain` may be read; the rest is
    internal.
    """

    params: Params
    scaling: Scaling
    sensor: Sensor
    design: Design = field(metadata={"static": True})

    @property
    def method(self) -> Method:
        return self.design.method

    @property
    def grid(self) -> Grid | None:
        return None if self.design.layout is None else self.design.layout.grid

    @property
    def noise(self) -> Noise | None:
        """What was learned of the sensor's error; None without a motion model."""
        return None if self.scaling.units is None else self.learned_noise()

    def variance_factor(self) -> Array:
        """(n,): the variance of the white and slow errors together, over the stated one."""
        params = self.params["noise"]
        return jnp.exp(params["white"] + params["white_each"]) + self.units.least_var

    def outlier_share(self) -> Array:
        fewest, most = _OUTLIER_SHARES
        return fewest + most * jax.nn.sigmoid(self.params["noise"]["outliers"][0])

    def sensor_gain(self) -> tuple[Array, Array]:
        """(n,) the gain that the channels share, and (n,) the offsets that come with it.

        Beside learned offsets it turns about the usual reading, which keeps the two apart. A unit
        of its parameter moves no channel by much more than its noise.
        """
        centre, scale = self.scaling.y_centre, self.scaling.y_scale
        if "gain" not in self.params["noise"]:
            return jnp.ones_like(scale), jnp.zeros_like(scale)
        pivot = centre * ("offset" in self.design.learned)
        scalable = jnp.array([index not in self.sensor.angles for index in range(len(scale))])
        steps = self.units.noise_std / jnp.hypot(scale, centre - pivot)
        excess = self.params["noise"]["gain"] * jnp.min(steps, initial=0.1, where=scalable)
        excess = jnp.where(scalable, excess, 0)
        return 1 + excess, -excess * pivot

    def noise_powers(self) -> Array:
        """(2, n): see `Noise`. A size that never changed in training has none."""
        params, profile = self.params["noise"], self.units.profile
        if profile is None:
            return jnp.zeros((2, len(self.units.noise_std)), self.units.noise_std.dtype)
        powers = params["profile"][:, None] + params["profile_each"].reshape(2, -1)
        return jnp.where(profile.high > profile.low, powers, 0)

    @partial(jax.jit, inline=True)  # outside a trace, each operation would be compiled by itself
    def learned_noise(self) -> Noise:
        params, std = self.params["noise"], self.units.noise_std
        total = self.variance_factor() * std**2
        slow, time = total * self.units.slow_share, jnp.asarray(self.units.slow_time)
        outliers = self.outlier_share() * (self.sensor.dof is None)
        gain, shift = self.sensor_gain()
        offset, delay = params["offset"] * std + shift, jnp.asarray(self.units.delay)
        marks = self.units.skips_repeats
        skips = jnp.zeros(len(std), bool) if marks is None else jnp.asarray(marks > 0)
        (reading, slope), shared = self.noise_powers(), self.units.noise_correlation
        parts = total - slow, slow, time, offset, outliers, delay, gain, reading, slope, skips
        return Noise(*parts, None if shared is None else jnp.asarray(shared))

    @property
    def rates(self) -> dict[int, int]:
        """{j: i} for each state component j that was found to be the rate of component i."""
        units = self.scaling.units
        if units is None or units.coupling is None:
            return {}
        return {int(j): int(i) for j, i in np.argwhere(np.transpose(units.coupling))}

    @property
    def network_gain(self) -> float | None:
        """The held-out log-likelihood per step that the network adds to the motion model's.

        Zero if the network was not kept, and None without a motion model.
        """
        return None if self.scaling.units is None else float(self.units.network_gain)

    @property
    def units(self) -> Units:
        assert self.scaling.units is not None
        return self.scaling.units

    def with_params(self, params: Params) -> "Model":
        return replace(self, params=params)

    def with_method(self, method: Method) -> "Model":
        return replace(self, design=self.design._replace(method=method))

    def with_units(self, **changes: ArrayLike) -> "Model":
        dtype = self.scaling.y_scale.dtype
        arrays: dict[str, Any] = {k: jnp.asarray(v, dtype) for k, v in changes.items()}
        units = self.units._replace(**arrays)
        return replace(self, scaling=self.scaling._replace(units=units))

    def __repr__(self) -> str:
        return f"Model(state_dim={self.sensor.state_dim}, method={self.method})"
