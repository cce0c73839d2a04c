"""Copy many tensors in one launch for each dtype."""

from collections import defaultdict

import torch
from torch import Tensor

from cmcgs_torch.core.states import State, map_state


def copy_all(targets: State, sources: State) -> None:
    """Copy each tensor of `sources` into the corresponding one of `targets`, which are dense."""
    groups: dict[torch.dtype, list[tuple[Tensor, Tensor]]] = defaultdict(list)

    def add(target: Tensor, source: Tensor) -> Tensor:
        plain = target.is_contiguous() and source.is_contiguous()
        if plain or target.squeeze().stride() == source.squeeze().stride():  # as torch asks
            groups[source.dtype].append((target, source))
            return target
        return target.copy_(source)  # with it, torch would copy its whole group one by one

    map_state(add, targets, sources)
    for pairs in groups.values():
        torch._foreach_copy_([target for target, _ in pairs], [source for _, source in pairs])


def clone_all(sources: State) -> State:
    """Clone every tensor, as `copy_all` does."""
    copy_all(targets := map_state(torch.empty_like, sources), sources)
    return targets
