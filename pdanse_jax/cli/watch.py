"""Pass on what `diagnose` finds, for recordings that may come a part at a time."""

import re

import jax
import numpy as np

from .._core.gaussian import Estimate
from .loading import Recordings
from .messages import counted, warn
from .trained import Run

_USUAL_OUTLIERS = 0.01


class Watch:
    """Gives each kind of warning once."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._said: set[str] = set()
        self._rejected = self._infinite = self._given = 0

    def look(self, part: Recordings, estimates: list[Estimate], start: str | None = None) -> None:
        """`start` is where the part begins, since the warnings count steps from there."""
        self._rejected += sum(int(estimate.rejected.sum()) for estimate in estimates)
        self._infinite += sum(int(np.isinf(arrays["y"]).sum()) for arrays in part.arrays)
        self._given += sum(int((~np.isnan(arrays["y"])).sum()) for arrays in part.arrays)
        moments = jax.tree.leaves([estimate[:3] for estimate in estimates])
        if all(np.isfinite(array).all() for array in moments):
            messages = self._run.diagnose(part, estimates).warnings
        else:
            messages = ("Some estimates are not finite: check that h is finite at every state.",)
        for message in messages:
            if (kind := re.split(r"[\d:,]| for ", message)[0]) not in self._said:
                self._said.add(kind)
                warn(f"Counting from {start}: {message}" if start else message)

    def finish(self) -> None:
        """Tell of rejected values, unless they are the few outliers that any recording has."""
        what = "infinite or absurd value"
        if self._run.model.method.motion:
            what = "outlying or infinite value"
            if not self._infinite and self._rejected <= max(_USUAL_OUTLIERS * self._given, 1):
                return
        if self._rejected:
            warn(
                f"{counted(self._rejected, what)} taken as missing: "
                "see the output's column 'rejected'"
            )
