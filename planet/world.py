"""A loaded PlaNet: `observe` filters real frames, and `imagine` is a planner's model."""

import copy
import re
from contextlib import AbstractContextManager, nullcontext
from types import MethodType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from planet import files, pixels
from planet.fused.rollout import Rollout
from planet.networks import Networks
from planet.noise import NormalNoise
from planet.precision import resolve

# The fields of a `Spec` that the fused rollout is compiled for.
_SIZES = (
    *("action_size", "belief_size", "state_size", "hidden_size", "transition_input_size"),
    *("reward_size", "reward_depth", "head_size", "activation"),
)


class Latent(NamedTuple):
    """PlaNet's state.

    Attributes:
        belief: [B, belief_size], its deterministic part.
        state: [B, state_size], its sampled part.
    """

    belief: Tensor
    state: Tensor


class World:
    """A PlaNet that filters real frames, and imagines steps for a planner.

    Its noise is one counter, so on a GPU it serves one stream at a time.

    Args:
        networks: It computes with copies of their weights, which follow each change of them.
            They are kept as `world.networks`, for an optimiser.
        device: cpu, cuda or cuda:N.
        precision: Of `imagine`: auto, fp32, bf16, fp16 or int8.
        seed: Of its samples. None takes fresh entropy.
    """

    def __init__(
        self,
        networks: Networks,
        *,
        device: str | torch.device = "cpu",
        precision: str = "auto",
        seed: int | None = None,
    ) -> None:
        self.spec = networks.spec
        self.device = check_device(device)
        self.networks, self._networks = networks, copy.deepcopy(networks).to(self.device)
        self._followed = [x for x in networks.parameters() if not x.is_inference()]
        self._version = self._edits()
        with self._own_precision():
            self._step = resolve(precision, self._networks, self.device)
        self.precision = self._step.precision
        self._generator = torch.Generator(self.device)
        self._noise = NormalNoise(self.device)
        self.seed(seed)

    def seed(self, seed: int | None) -> None:
        """Restart the samples of `observe` and `imagine`.

        Args:
            seed: An integer. None takes fresh entropy.
        """
        if seed is None:
            self._generator.seed()
        else:
            self._generator.manual_seed(seed)
        self._noise.restart(self._generator)

    def refresh_weights(self) -> None:
        """Take on any change of `networks`, in place, so that compiled code goes on serving.

        A planner calls this before each decision. In int8, a change is rounded anew, which is slow.
        """
        # An edit through `.data` goes uncounted, so weights that can be trained are compared.
        if self._version == self._edits() and not any(x.requires_grad for x in self._followed):
            return
        self._version = self._edits()
        with torch.inference_mode(), self._own_precision():
            own: list[Tensor] = list(self._networks.parameters())
            new = [x.to(self.device) for x in self.networks.parameters()]
            if torch.stack([(x != y).any() for x, y in zip(own, new, strict=True)]).any():
                torch._foreach_copy_(own, new)
                self._step.reload(self._networks)

    def initial(self, batch_size: int = 1) -> Latent:
        """Make the latent before an episode's first frame.

        Args:
            batch_size: B.

        Returns:
            B rows of zeros.
        """
        sizes = (self.spec.belief_size, self.spec.state_size)
        zeros = (torch.zeros(batch_size, n, dtype=torch.float32, device=self.device) for n in sizes)
        return Latent(*zeros)

    @torch.no_grad()
    def observe(
        self, latent: Latent | None, action: Any, frame: Any, *, held: Any = None
    ) -> Latent:
        """Apply an action, and then condition on the frame that followed it.

        Args:
            latent: B rows. With None, episodes start as they did in training.
            action: [B, A]. With None, the belief stays as it is.
            frame: uint8 [B, H, W, 3], or [B, observation_size] for a model of state observations.
            held: [B], true for the rows whose belief stays as it is.

        Returns:
            The posterior's sample.
        """
        self._follow()
        if latent is None:
            latent, moves = self.initial(len(frame)), self.spec.first_step == "transition"
            action = latent.state.new_zeros(len(frame), self.spec.action_size) if moves else None
        model, (belief, state) = self._networks.transition_model, self._latent(latent)
        with self._own_precision():
            embedding = self._networks.encoder(self._prepare(frame, len(belief)))
            if action is not None:
                moved = model(belief, state, self._action(action, len(belief)))
                belief = moved if held is None else belief.where(self._tensor(held)[:, None], moved)
            mean, std = model.posterior(belief, embedding)
        return Latent(belief, mean + std * self._noise.like(mean))

    @torch.no_grad()
    def imagine(self, latent: Latent, action: Tensor) -> tuple[Latent, Tensor]:
        """Sample the next latent from the prior. This is the model that a planner takes.

        Args:
            latent: N rows.
            action: [N, A].

        Returns:
            The next latent, and its reward [N].
        """
        self._follow()
        belief, state = self._latent(latent)
        action = self._action(action, belief.shape[0])
        with self._own_precision():
            belief, state, reward = self._step(belief, state, action, self._noise)
        return Latent(belief, state), reward

    @property
    def has_heads(self) -> bool:
        return self.spec.head_size is not None

    def value(self, latent: Latent) -> Tensor:
        """Call the value head.

        Args:
            latent: N rows.

        Returns:
            [N], the discounted return that the policy head is expected to get from here.
        """
        return self._head("value_head", latent)[:, 0]

    # For the presets. A search exploits this head's errors if it has its full weight.
    value.value_weight = 0.03  # type: ignore[attr-defined]

    def policy(self, latent: Latent) -> Tensor:
        """Call the policy head.

        Args:
            latent: N rows.

        Returns:
            Actions [N, A] in [-1, 1].
        """
        return self._head("policy_head", latent).tanh()

    @staticmethod
    def features(latent: Latent) -> Tensor:
        """Pick what CMCGS should cluster.

        Args:
            latent: N rows.

        Returns:
            The stochastic state, without the belief.
        """
        return latent.state

    def fused_rollout(self, model: Any, features: Any, policy: Any) -> Rollout | None:
        """Offer `imagine` for whole trajectories at once. A planner on a GPU asks for this.

        Args:
            model, features, policy: The planner's. The last two may be None.

        Returns:
            The rollout, or None unless all three are this world's own.
        """
        guided = policy == MethodType(World.policy, self) and self.has_heads
        own = model == MethodType(World.imagine, self) and features in (None, World.features)
        if not own or (policy is not None and not guided) or not (weights := self._step.packed):
            return None
        sizes = {name: getattr(self.spec, name) for name in _SIZES}
        stand_in = ("planet.fused.stand_in:make", sizes, self.precision, guided)
        return Rollout(self.spec, weights, guided, self._noise, Latent, stand_in)

    def _head(self, name: str, latent: Latent) -> Tensor:
        if not self.has_heads:
            raise ValueError("these weights have no heads; add them with `cmcgs train --heads-for`")
        self._follow()
        with self._own_precision():
            return getattr(self._networks, name)(torch.cat(self._latent(latent), dim=1))

    def _edits(self) -> int:
        return sum([x._version for x in self._followed])

    def _follow(self) -> None:
        if not torch.compiler.is_compiling() and self._version != self._edits():
            self.refresh_weights()

    def _own_precision(self) -> AbstractContextManager[Any]:
        """`precision` says how the world computes, whatever autocast its caller is under."""
        kind = self.device.type
        return (
            torch.autocast(kind, enabled=False)
            if torch.is_autocast_enabled(kind)
            else nullcontext()
        )

    def _tensor(self, value: Any) -> Tensor:
        # A copy, because renderers return flipped or read-only views, which torch refuses.
        tensor = value if isinstance(value, Tensor) else torch.from_numpy(np.array(value))
        return tensor.to(self.device)

    def _latent(self, latent: Latent) -> tuple[Tensor, Tensor]:
        (belief, state), sizes = latent, (self.spec.belief_size, self.spec.state_size)
        rows = belief.shape[:1]
        if belief.shape != (*rows, sizes[0]) or state.shape != (*rows, sizes[1]):
            raise ValueError(
                f"the latent has shapes {list(belief.shape)} and {list(state.shape)}, and these "
                f"weights expect [N, {sizes[0]}] and [N, {sizes[1]}]; start from `world.initial`"
            )
        return belief.float(), state.float()

    def _action(self, value: Any, rows: int) -> Tensor:
        action = self._tensor(value).float()
        if action.shape != (rows, self.spec.action_size):
            raise ValueError(
                f"the action has shape {list(action.shape)}, and these weights expect "
                f"[{rows}, {self.spec.action_size}]; use the checkpoint of this task"
            )
        return action

    def _prepare(self, value: Any, rows: int) -> Tensor:
        frame, size = self._tensor(value), self.spec.observation_size
        found = f"{frame.dtype} {list(frame.shape)}"
        if size is not None:
            if frame.shape != (rows, size):
                raise ValueError(f"the observation is {found}; expected float [{rows}, {size}]")
            return frame.float()
        if frame.dtype != torch.uint8 or frame.ndim != 4 or frame.shape[::3] != (rows, 3):
            raise ValueError(f"the frame is {found}; expected uint8 [{rows}, H, W, 3] as rendered")
        frame = pixels.shrink(frame)
        noise = frame.new_empty(frame.shape, dtype=torch.float32)
        noise.uniform_(generator=self._generator)
        return pixels.preprocess(frame, self.spec.preprocessing, noise)


def check_device(name: str | torch.device) -> torch.device:
    """The device of that name, if this machine has it."""
    try:
        device = torch.device(name)
    except RuntimeError:
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise ValueError(f"device is {str(name)!r}; choose cpu, cuda or cuda:N")
    if device.type == "cuda" and (device.index or 0) >= (count := torch.cuda.device_count()):
        raise ValueError(
            f"device is {str(name)!r}, but torch {torch.__version__} sees {count} CUDA devices; "
            "install a CUDA build of torch and an NVIDIA driver, or pass --device cpu"
        )
    if device.type == "cuda" and not _has_kernels(device):
        raise ValueError(
            f"torch {torch.__version__} has no kernels for {torch.cuda.get_device_name(device)}; "
            "install a build for another CUDA from https://pytorch.org/get-started, or pass "
            "--device cpu"
        )
    return device


def _has_kernels(device: torch.device) -> bool:
    """Binary code serves later GPUs of its own generation, and PTX all later ones."""
    own, built = torch.cuda.get_device_capability(device), " ".join(torch.cuda.get_arch_list())
    found = [(kind, divmod(int(n), 10)) for kind, n in re.findall(r"(sm|compute)_(\d+)", built)]
    fits = [x <= own and (kind == "compute" or x[0] == own[0]) for kind, x in found]
    return any(fits) or not found  # ROCm names its GPUs otherwise


def load(
    source: files.Source,
    device: str | torch.device = "cpu",
    precision: str = "auto",
    *,
    seed: int | None = None,
    **overrides: Any,
) -> World:
    """Load a PlaNet.

    Args:
        source: The name of a shipped task, or the path of a checkpoint in any known layout.
        device: cpu, cuda or cuda:N.
        precision: Of `imagine`: auto, fp32, bf16, fp16 or int8.
        seed: Of its samples. None takes fresh entropy.
        overrides: They replace what the layout implies: `activation`, `encoder_activation`,
            `reward_input`, `preprocessing`, `render`, `first_step`, `task` and `action_repeat`.

    Returns:
        The world.
    """
    return World(files.read(source, **overrides), device=device, precision=precision, seed=seed)
