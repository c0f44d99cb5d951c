"""Whether the innovations have the size that the filter expects, and are as white as it expects.

With slow errors b of variance B and correlation r, an innovation is the prior's error in h, plus b,
plus white noise. The prior's error has variance S, is uncorrelated with the past, and has some
covariance c with b. So the innovations have variance S + B + 2c + R, and covariance rᵏ(B + c) at
lag k. The estimate does not give c, but it lies between -√(SB), where the filter cannot tell b from
the state, and zero. These checks allow that whole range.
"""

import numpy as np

from .innovations import Innovations
from .series import channel_means, mean, previous
from .wording import named

_SIZE_FACTOR = 2
_MOST_CORRELATION = 0.2
# The cap keeps a few wild steps from deciding the matter.
_CAP = 5


def wrong_size(found: Innovations) -> list[str]:
    low, high = found.slow_range
    white, spread = found.white_var, found.spread
    least = white + (np.sqrt(spread) - np.sqrt(np.clip(spread, low, high))) ** 2
    typical = mean(found.scores(found.deviations) ** 2, axis=0)
    messages = []

    ratio, margin = channel_means(_capped(found, white + spread + high) ** 2)
    if (flagged := ratio - margin > _SIZE_FACTOR).any():
        messages.append(
            f"The innovations are too large for {named('channel', flagged)}: the measurements miss "
            f"their predictions by {np.median(typical[flagged]):.2g} times the variance that the "
            "filter expects, so its intervals are too narrow. The motion is rougher, or the noise "
            "larger, than it has learned: fit again on data like this, or raise noise_var."
        )
    ratio, margin = channel_means(found.scores(found.innovation, least) ** 2)
    if (flagged := ratio + margin < 1 / _SIZE_FACTOR).any():
        messages.append(
            f"The innovations are too small for {named('channel', flagged)}: they have "
            f"{np.median(typical[flagged]):.2g} times the variance that the filter expects, so it "
            "averages less than it could. The motion is calmer, or the noise smaller, than it has "
            "learned: fit again on data like this, or for longer."
        )
    return messages


def correlation(found: Innovations) -> tuple[str | None, str | None]:
    """Warnings of a positive and of a negative one, between a channel's successive innovations."""
    low, high = found.slow_range
    variance = found.spread + found.white_var + found.slow_var
    scores = _capped(found, variance)
    earlier, age = previous(scores, found.steps.stretch)
    power = np.maximum(mean(scores**2, axis=0), 1e-200)
    products = scores * earlier / power
    fading = np.power(found.noise.slow_correlation, age) / variance / power
    # B - √(SB) is least at B = S / 4.
    worst = np.clip(found.spread / 4, low, high)
    least = np.minimum(worst - np.sqrt(found.spread * worst), 0)
    observed = mean(products, axis=0)
    lagging = chasing = None

    excess, margin = channel_means(products - fading * high)
    if (flagged := excess - margin > _MOST_CORRELATION).any():
        lagging = (
            f"The innovations are correlated for {named('channel', flagged)}, by "
            f"{np.median(observed[flagged]):.2f} from one measurement to the next: the filter lags "
            "behind the motion, or the errors drift or have an offset that it does not expect. "
            "Its intervals are probably too narrow. Check h, and fit again on data like this."
        )
    excess, margin = channel_means(products - fading * least)
    if (flagged := excess + margin < -_MOST_CORRELATION).any():
        chasing = (
            f"The innovations alternate in sign for {named('channel', flagged)}, with a "
            f"correlation of {np.median(observed[flagged]):.2f}: the filter chases the noise. "
            "Raise noise_var, or fit again on data like this."
        )
    return lagging, chasing


def _capped(found: Innovations, variance: np.ndarray) -> np.ndarray:
    return np.clip(found.scores(found.innovation, variance), -_CAP, _CAP)
