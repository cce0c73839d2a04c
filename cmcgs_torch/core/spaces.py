"""Gymnasium's action spaces as flat vectors, in which each discrete part is one-hot.

The mean of one-hot actions is their categorical distribution. So a search fits, stores and carries
it as it does a Gaussian's mean, and only sampling differs.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from cmcgs_torch.core.states import describe

_EXPLORATION = 0.1  # mass that a fitted distribution gains, spread over all its choices
_KINDS = "a Box of floats, a Discrete, a MultiDiscrete, or a Tuple or Dict of those"
MOST_COLUMNS = 10_000


class Layout:
    """Maps a space to flat vectors with bounds `low` and `high`, and one-hot columns `choices`."""

    def __init__(self, space: Any) -> None:
        self.space, self.choices = space, list[slice]()
        self.low, self.high = list[float](), list[float]()
        self._parts = self._lay_out(space)

    def decode(self, flat: Tensor) -> Any:
        """Convert flat actions [..., A] to batches of the space's own samples."""
        return self._parts.decode(flat)

    def encode(self, samples: Any) -> Tensor:
        """Convert batches of the space's own samples to flat actions [..., A]."""
        return self._parts.encode(samples)

    def taking_flat(self, function: Callable[[Any, Any], Any]) -> Callable[[Any, Tensor], Any]:
        """Wrap a function of a state and the space's samples, so that it takes flat actions."""
        return lambda state, flat: function(state, self.decode(flat))

    def snap(self, flat: Tensor) -> Tensor:
        """Make each discrete part one-hot, at its largest column."""
        flat = flat.clone()
        for columns in self.choices:
            part = flat[..., columns]
            flat[..., columns] = _one_hot(part.argmax(-1), part.shape[-1])
        return flat

    def sample(self, actions: Tensor, chances: Tensor, normal: Tensor) -> Tensor:
        """Draw the discrete parts of `actions` from `chances`, which are uniform where all are 0.

        Each choice waits an exponential time, made from its `normal` noise, and the first wins.
        """
        actions, waits = actions.clone(), -torch.special.log_ndtr(normal)
        for columns in self.choices:
            rates = chances[..., columns].clamp(min=0) + _EXPLORATION / (
                columns.stop - columns.start
            )
            actions[..., columns] = rates / waits[..., columns]
        return self.snap(actions)

    def _lay_out(self, space: Any) -> Any:
        if isinstance(space, spaces.Dict) and len(space):
            return _Group({key: self._lay_out(x) for key, x in space.items()}, named=True)
        if isinstance(space, spaces.Tuple) and len(space):
            return _Group(dict(enumerate(map(self._lay_out, space))), named=False)
        if isinstance(space, spaces.Box) and np.issubdtype(space.dtype or float, np.floating):
            return _Numbers(self._columns(space.low.ravel(), space.high.ravel()), space.shape)
        if not isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
            raise ValueError(f"the action space has {space!r}; expected {_KINDS}")
        sizes = np.ravel(space.n if isinstance(space, spaces.Discrete) else space.nvec)
        if sizes.sum() > MOST_COLUMNS:
            raise ValueError(
                f"{space!r} has {sizes.sum():,} choices, and the limit is {MOST_COLUMNS:,}; split "
                "it into the smaller parts of a MultiDiscrete"
            )
        parts = [self._columns([-1] * size, [1] * size) for size in sizes]
        self.choices += parts
        return _Choices(parts, np.ravel(space.start).tolist(), space.shape or ())

    def _columns(self, low: Any, high: Any) -> slice:
        self.low += map(float, low)
        self.high += map(float, high)
        return slice(len(self.low) - len(low), len(self.low))


class _Numbers:
    def __init__(self, columns: slice, shape: tuple[int, ...]) -> None:
        self.columns, self.shape = columns, shape

    def decode(self, flat: Tensor) -> Tensor:
        return flat[..., self.columns].reshape(*flat.shape[:-1], *self.shape)

    def encode(self, samples: Any) -> Tensor:
        return _flattened(samples, self.shape)


class _Choices:
    def __init__(self, parts: list[slice], starts: list[int], shape: tuple[int, ...]) -> None:
        self.parts, self.shape = list(zip(parts, starts, strict=True)), shape

    def decode(self, flat: Tensor) -> Tensor:
        chosen = [flat[..., columns].argmax(-1) + start for columns, start in self.parts]
        return torch.stack(chosen, dim=-1).reshape(*flat.shape[:-1], *self.shape)

    def encode(self, samples: Any) -> Tensor:
        chosen = _flattened(samples, self.shape).unbind(-1)
        pairs = zip(chosen, self.parts, strict=True)
        return torch.cat([_one_hot(x - start, c.stop - c.start) for x, (c, start) in pairs], -1)


class _Group:
    def __init__(self, parts: dict[Any, Any], named: bool) -> None:
        self.parts, self.named = parts, named

    def decode(self, flat: Tensor) -> Any:
        samples = {key: part.decode(flat) for key, part in self.parts.items()}
        return samples if self.named else tuple(samples.values())

    def encode(self, samples: Any) -> Tensor:
        by_key = dict(enumerate(samples)) if isinstance(samples, tuple | list) else samples
        if not isinstance(by_key, Mapping) or by_key.keys() != self.parts.keys():
            wanted = f"the keys {list(self.parts)}" if self.named else f"{len(self.parts)} parts"
            raise ValueError(f"got the actions {describe(samples)}; expected {wanted}")
        return torch.cat([part.encode(by_key[key]) for key, part in self.parts.items()], dim=-1)


def _one_hot(index: Tensor, size: int) -> Tensor:
    return (index[..., None] == torch.arange(size, device=index.device)).float()


def _flattened(samples: Any, shape: tuple[int, ...]) -> Tensor:
    x = torch.as_tensor(samples)
    batch = x.shape[: max(0, x.ndim - len(shape))]
    if x.shape[len(batch) :] != shape:
        raise ValueError(f"got actions {describe(x)}; expected a batch of shape {list(shape)}")
    return x.reshape(*batch, math.prod(shape))


def is_vector(space: Any) -> bool:
    """Tell whether a space's samples are flat vectors of floats already."""
    floats = isinstance(space, spaces.Box) and np.issubdtype(space.dtype or float, np.floating)
    return floats and len(space.shape) == 1


def batch_of(sample: Any) -> Any:
    """Convert one of a space's samples to tensors with one row."""
    if isinstance(sample, Mapping):
        return {key: batch_of(part) for key, part in sample.items()}
    if isinstance(sample, tuple):
        return tuple(map(batch_of, sample))
    return torch.from_numpy(np.array(sample)[None])


def samples_of(batch: Any, space: Any = None) -> list[Any]:
    """Copy a batch's rows into samples for an environment, in the dtypes of any `space`."""
    if isinstance(batch, Tensor):
        rows = batch.double() if batch.dtype == torch.bfloat16 else batch
        return list(np.array(rows.numpy(force=True), None if space is None else space.dtype))
    keys = list(batch) if isinstance(batch, Mapping) else range(len(batch))
    parts = (samples_of(batch[key], None if space is None else space[key]) for key in keys)
    tuples = list(zip(*parts, strict=True))
    return (
        [dict(zip(keys, x, strict=True)) for x in tuples] if isinstance(batch, Mapping) else tuples
    )
