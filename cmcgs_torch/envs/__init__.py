"""Gymnasium environments. Importing this registers `cmcgs/dmc-v0` and `cmcgs/toy-v0`."""

import gymnasium

from cmcgs_torch.envs.dmc import DMCEnv
from cmcgs_torch.envs.toy import ToyEnv

__all__ = ["DMCEnv", "ToyEnv"]

gymnasium.register("cmcgs/dmc-v0", "cmcgs_torch.envs:DMCEnv")
gymnasium.register("cmcgs/toy-v0", "cmcgs_torch.envs:ToyEnv")
