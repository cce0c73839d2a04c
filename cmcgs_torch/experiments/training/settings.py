"""The settings of PlaNet's own training. Importing this does not load torch."""

from dataclasses import dataclass

from cmcgs_torch.core.config import NOT_NEGATIVE, above, at_least, between, one_of, setting

_SIZE = between(1, 16_384)


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """The defaults are those of Kaixhin/PlaNet, and so are the names that it has."""

    observations: str | None = setting(
        None, one_of("pixels", "states"), "pixels or states", none="pixels for DeepMind Control"
    )
    action_repeat: int | None = setting(
        None, between(1, 1000), "control steps an action", none="the task's, or 2"
    )
    episodes: int = setting(1000, between(1, 1_000_000), "in all")
    seed_episodes: int = setting(5, at_least(1), "random ones at the start")
    collect_interval: int = setting(100, at_least(1), "updates between episodes")
    batch_size: int = setting(50, _SIZE, "chunks an update")
    chunk_size: int = setting(50, between(2, 16_384), "steps a chunk")
    experience_size: int = setting(1_000_000, at_least(2), "steps in the replay buffer")
    learning_rate: float = setting(1e-3, above(0), "of Adam")
    free_nats: float = setting(3.0, NOT_NEGATIVE, "a step's KL is clamped from below at this")
    kl_weight: float = setting(1.0, above(0), "of the KL in the loss; a few states want less")
    action_noise: float = setting(0.3, NOT_NEGATIVE, "deviation, while collecting")
    test_interval: int = setting(25, at_least(1), "episodes between tests, which have no noise")
    test_episodes: int = setting(10, between(1, 1000), "in a test")
    max_decisions: int | None = setting(None, at_least(1), "cut episodes short", none="no limit")
    embedding_size: int = setting(1024, _SIZE, "of an observation")
    belief_size: int = setting(200, _SIZE, "of the deterministic state")
    state_size: int = setting(30, _SIZE, "of the stochastic state")
    hidden_size: int = setting(200, _SIZE, "of the other layers")
