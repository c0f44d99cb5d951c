"""Train a model on windows of the recordings, with the options of one call to `fit`."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh

from .._arrays import sharding
from .._core.model import Model
from .._core.reals import Numbers
from .._storage.tensor_file import PathLike
from . import annealing, checkpoints, loop, optimizers, schedule, steps, windows
from .objective import Batch
from .windows import Recordings, Windows

_FEWEST_WINDOWS_PER_DEVICE = 8
# A later fit of the same sizes then compiles nothing. A user's optimiser might have changed.
_kept_dispatch = lru_cache(maxsize=16)(steps.make_dispatch)


@dataclass(frozen=True, kw_only=True)
class Trainer:
    key: Array
    seed: list[int]  # with a batch's index, it gives the batch, so that a resumed run sees the same
    split: tuple[Windows, Windows]  # for training, and held out
    length: int  # of a window
    has_noise_var: bool  # otherwise the batches leave the noise to the sensor
    has_batch_size: bool  # otherwise it may be chosen to suit the model
    version: int  # of the checkpoint's format
    # As given to `fit`:
    start: Model | None
    state_range: Numbers | None
    optimizer: optax.GradientTransformation | None
    checkpoint: PathLike | None
    mesh: Mesh | None
    progress: bool

    def gather(self, data: Recordings, chosen: Windows, length: int | None = None) -> Batch:
        return self._as_given(windows.gather(data, chosen, length or self.length))

    def train(self, model: Model, data: Recordings) -> loop.Trained:
        (training, held_out), length = self.split, self.length
        count = model.method.steps or schedule.step_count(model, len(training.start), length)
        open_ended = model.method.steps is None and bool(model.method.motion)
        method = replace(model.method, steps=count)
        if open_ended and not self.has_batch_size:
            method = replace(method, batch_size=schedule.affordable_batch(model))
        model = model.with_method(method)

        def sample(index: int) -> Batch:
            rng = np.random.default_rng([*self.seed, index])
            batch = windows.sample(rng, data, training, method, length)
            step = index * -(-length // (method.truncation or length))
            batch = annealing.with_spread(batch, method, step)
            return self._as_given(windows.with_label_warmup(batch, method, step))

        identity = None if self.checkpoint is None else self._identity(model, data)
        optimizer = self.optimizer or optimizers.default_for(model, self.version)
        mesh = sharding.batch_mesh(self.mesh, method.batch_size // _FEWEST_WINDOWS_PER_DEVICE)
        return loop.train(
            self.key,
            model,
            sample,
            self.gather(data, held_out),
            optimizer=optimizer,
            dispatch=(steps.make_dispatch if self.optimizer else _kept_dispatch)(optimizer, mesh),
            mesh=mesh,
            checkpoint=self.checkpoint,
            identity=identity,
            progress=self.progress,
            open_ended=open_ended,
        )

    def _as_given(self, batch: Batch) -> Batch:
        if self.has_noise_var:
            return batch
        return batch._replace(rows=batch.rows._replace(noise_var=None))

    def _identity(self, model: Model, data: Recordings) -> checkpoints.Identity:
        version, start = self.version, self.start
        later = () if version == 1 else (model.design.learned, start and start.params)
        return checkpoints.Identity(
            version,
            checkpoints.fingerprint(version, self.seed, model, data, self.state_range, *later),
            [] if self.optimizer is None else checkpoints.optimizer_trace(self.optimizer, model),
        )
