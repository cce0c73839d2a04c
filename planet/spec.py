"""Everything about a PlaNet that its tensors alone do not say."""

from dataclasses import dataclass, field
from typing import Any

# The conventions on which implementations differ. A wrong one loads and plays badly.
CONVENTIONS = {
    "activation": ("relu", "elu"),
    "encoder_activation": ("relu", "elu"),
    "reward_input": ("belief-state", "state-belief"),
    "preprocessing": ("5-bit", "unit"),
    "render": ("320x240", "64x64"),
    "first_step": ("transition", "posterior"),
}
OVERRIDES = (*CONVENTIONS, "task", "action_repeat")


class CheckpointError(ValueError):
    """Weights that cannot be used."""


class MissingCheckpoint(CheckpointError):
    """Weights that are not there."""


@dataclass(frozen=True, kw_only=True)
class Spec:
    """Sizes and conventions. The defaults are those of Kaixhin/PlaNet.

    Attributes:
        action_size, belief_size, state_size: Of an action, and of the two parts of a `Latent`.
        hidden_size, embedding_size: Of the prior's and posterior's hidden layer, and of an encoded
            frame.
        transition_input_size: Of the GRU's input. None is `belief_size`.
        observation_size: Of a state that is observed in place of pixels. None is pixels.
        reward_size, reward_depth: The width and the number of the reward's layers.
        head_size: The width of the value and policy heads. None has no heads.
        activation, encoder_activation: relu or elu. None for the second is the first.
        reward_input: Whether the reward takes belief-state or state-belief.
        preprocessing: How frames are scaled: 5-bit or unit.
        render: The size at which the training frames were rendered: 320x240 or 64x64.
        first_step: Whether an episode begins with a transition, or at once with the posterior.
        task, action_repeat: What it was trained on, if that is known.
        training: How it was trained.
    """

    action_size: int
    belief_size: int = 200
    state_size: int = 30
    hidden_size: int = 200
    embedding_size: int = 1024
    transition_input_size: int | None = None
    observation_size: int | None = None
    reward_size: int = 200
    reward_depth: int = 3
    head_size: int | None = None
    activation: str = "relu"
    encoder_activation: str | None = None
    reward_input: str = "belief-state"
    preprocessing: str = "5-bit"
    render: str = "320x240"
    first_step: str = "transition"
    task: str | None = None
    action_repeat: int | None = None
    training: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, choices in CONVENTIONS.items():
            value = getattr(self, name)
            if value not in choices and (name, value) != ("encoder_activation", None):
                raise ValueError(f"{name} is {value!r}; choose from {', '.join(choices)}")
        repeat = self.action_repeat
        if repeat is not None and (not isinstance(repeat, int) or repeat < 1):
            raise ValueError(f"action_repeat is {repeat!r}; expected an integer of at least 1")
        if self.task is not None and not isinstance(self.task, str):
            raise ValueError(f"task is {self.task!r}; expected a name such as 'cheetah-run'")

    @property
    def blends_value(self) -> bool:
        """Whether training mixed a learned value into the imagined reward."""
        recipe = self.training.get("recipe", {})
        return bool(recipe.get("value_updates") or recipe.get("value_first"))

    @property
    def render_size(self) -> tuple[int, int]:
        """Height and width at which the training frames were rendered."""
        width, height = self.render.split("x")
        return int(height), int(width)
