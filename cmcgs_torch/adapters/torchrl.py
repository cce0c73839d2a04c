"""CMCGS where TorchRL's `CEMPlanner` stands. Importing this loads TorchRL."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from tensordict import NonTensorData, NonTensorStack, TensorDictBase, is_leaf_nontensor
from torch import Tensor
from torchrl.envs import EnvBase, step_mdp
from torchrl.modules.planners.common import MPCPlannerBase

from cmcgs_torch.adapters._continuity import carries, reset_unless_foreseen
from cmcgs_torch.core.states import flatten
from cmcgs_torch.search.cmcgs import CMCGS
from cmcgs_torch.search.config import CMCGSConfig


class CMCGSPlanner(MPCPlannerBase):
    """A policy that plans on `env`, which must not be batch-locked.

    `options` are those of `CMCGS`: `features`, `value` and `policy` get a TensorDict of N rows.
    A warm start restarts with each episode if the real environment has an `InitTracker` or a
    `StepCounter`. Without one, a plan is carried on only into the very state that was foreseen.
    """

    def __init__(
        self,
        env: EnvBase,
        *,
        config: CMCGSConfig = CMCGSConfig(),
        seed: int | None = None,
        reward_key: Any = ("next", "reward"),
        action_key: Any = "action",
        **options: Any,
    ) -> None:
        super().__init__(env=env, action_key=action_key)
        self.reward_key, self.action_key = reward_key, action_key
        spec = env.full_action_spec_unbatched[action_key]
        if not spec.dtype.is_floating_point:
            raise ValueError(f"the action spec is {type(spec).__name__}; expected a continuous one")
        self._action_shape, self._action_dtype = spec.shape, spec.dtype
        box = spec.space or (-torch.inf, torch.inf)
        low, high = (torch.as_tensor(end).expand(spec.shape).flatten() for end in box)
        self._roots = 0  # of the last decision
        self._foreseen: Tensor | None = None  # their next states, if nothing tracks the episodes
        self._labels = _Labels()
        heads = (x for x in ("features", "value", "policy") if callable(options.get(x)))
        options |= {name: partial(self._labels.call, options[name]) for name in heads}
        self.search = CMCGS(self._step, low, high, config=config, seed=seed, **options)

    def planning(self, td: TensorDictBase) -> Tensor:
        env, roots = self.env, td.reshape(-1)
        fresh = _beginnings(roots)
        others = (self.action_key, *env.reward_keys, *env.done_keys, "next", "collector", "is_init")
        dropped = [key for key in others if key not in env.observation_spec.keys(True, True)]
        state = self._labels.begin(roots.exclude(*dropped)).filter_empty_()
        guesses = fresh is None and carries(self.search.config)
        if guesses:
            reset_unless_foreseen(self.search, self._foreseen, flatten(state))
        elif fresh is not None:
            self.search.reset(fresh if len(fresh) == self._roots else None)
        action, self._roots = self.search(state), len(roots)
        if guesses:
            with torch.no_grad():
                self._foreseen = flatten(self._step(state.clone(), action)[0])
        return action.to(self._action_dtype).reshape(*td.batch_size, *self._action_shape)

    def _step(self, state: TensorDictBase, action: Tensor) -> tuple[Any, Tensor, Tensor]:
        env, rows = self.env, len(action)
        given = self._labels.decoded(state)
        given[self.action_key] = action.to(self._action_dtype).reshape(rows, *self._action_shape)
        if env.batch_size:
            # `step` takes no other batch than its own, but its parts take leading axes before it.
            given = given.reshape(*env.batch_size, -1).permute(-1, *range(len(env.batch_size)))
            given["next"] = env._step_proc_data(env._step(given))
            stepped = given.permute(*range(1, given.ndim), 0).reshape(-1)
        else:
            stepped = env.step(given)
        after = self._labels.encoded(step_mdp(stepped)).select(*state.keys(True, True))
        reward = stepped[self.reward_key].reshape(rows, -1).sum(1)
        dones = [stepped["next"][key].reshape(rows, -1).all(1) for key in env.done_keys]
        return after, reward, torch.stack(dones).any(0)


class _Labels:
    """Entries that are no tensors may differ between rows, so the search carries their numbers."""

    _keys: Sequence[Any] = ()

    def begin(self, roots: TensorDictBase) -> TensorDictBase:
        entries = roots.items(True, True, is_leaf=is_leaf_nontensor)
        self._keys = [key for key, entry in entries if not isinstance(entry, Tensor)]
        self._objects: dict[int, Any] = {}  # by id
        tensors = roots.values(True, True)
        self._device = next((x.device for x in tensors), None)
        return self.encoded(roots)

    def encoded(self, rows: TensorDictBase) -> TensorDictBase:
        found = {key: rows.get(key).tolist() for key in self._keys}
        rows = rows.exclude(*found)
        for key, objects in found.items():
            self._objects |= {id(x): x for x in objects}
            rows[key] = torch.tensor([*map(id, objects)], device=self._device)
        return rows

    def decoded(self, rows: TensorDictBase) -> TensorDictBase:
        found = {key: rows[key].tolist() for key in self._keys}
        rows = rows.clone(recurse=False)
        for key, ids in found.items():
            if len(set(ids)) == 1:
                rows[key] = NonTensorData(self._objects[ids[0]], batch_size=rows.batch_size)
            else:
                rows[key] = NonTensorStack(*(NonTensorData(self._objects[x]) for x in ids))
        return rows

    def call(self, head: Callable[..., Tensor], rows: TensorDictBase) -> Tensor:
        return head(self.decoded(rows))


def _beginnings(roots: TensorDictBase) -> Tensor | None:
    """The roots whose episode has just begun, where `InitTracker` or `StepCounter` tells."""
    if "is_init" in roots:
        return roots["is_init"].reshape(len(roots), -1).any(1)
    if "step_count" in roots:
        return (roots["step_count"] == 0).reshape(len(roots), -1).any(1)
    return None
