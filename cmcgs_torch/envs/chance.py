"""Save and restore the random generators that an environment may draw from."""

import pickle
import random
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
import torch

GENERATORS = (random.Random, np.random.Generator, np.random.RandomState, torch.Generator)
GLOBAL = (random, np.random, torch.default_generator)


def saved(generators: Sequence[Any]) -> list[Any]:
    return [_get(generator) for generator in generators]


def drew(generators: Sequence[Any], since: list[Any]) -> bool:
    return pickle.dumps(saved(generators)) != pickle.dumps(since)


@contextmanager
def drawing_from(generators: Sequence[Any], states: list[Any]) -> Iterator[None]:
    """The generators have these states inside the block, which leaves its last ones in the list."""
    outside = saved(generators)
    list(map(_set, generators, states))
    try:
        yield
    finally:
        states[:] = saved(generators)
        list(map(_set, generators, outside))


def seeded(*entropy: int) -> AbstractContextManager[None]:
    """Python's, NumPy's and torch's global numbers restart, for one block."""
    return drawing_from(GLOBAL, global_states(*entropy))


def global_states(*entropy: int) -> list[Any]:
    """Seeded states for `GLOBAL`."""
    seed = int(np.random.SeedSequence([len(entropy), *entropy]).generate_state(1)[0])
    own = random.Random(seed), np.random.RandomState(seed), torch.Generator().manual_seed(seed)
    return saved(own)


def _get(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    if isinstance(generator, torch.Generator):
        return generator.get_state().numpy()
    return generator.getstate() if hasattr(generator, "getstate") else generator.get_state(False)


def _set(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    elif isinstance(generator, torch.Generator):
        generator.set_state(torch.from_numpy(state))
    else:
        (generator.setstate if hasattr(generator, "setstate") else generator.set_state)(state)
