"""Random shooting: the first action of the best of many Gaussian sequences."""

from torch import Tensor

from cmcgs_torch.baselines.config import RandomShootingConfig
from cmcgs_torch.baselines.shooting import Shooting, ShootingPlanner
from cmcgs_torch.core.decision import Decision
from cmcgs_torch.core.plan import Plan

_MAX_WIDTH = 1000  # wider calls are no faster, and take more memory


class RandomShooting(ShootingPlanner[RandomShootingConfig]):
    """Plays the first action of the best of many Gaussian sequences.

    Args:
        model: `model(state, action)` takes N rows, and returns `(next_state, reward)` or
            `(next_state, reward, done)`.
        action_low, action_high: The bounds, one number for each action dimension.
        config: The budget and all other settings.
        seed: Of the planner's own random numbers. None takes fresh entropy.
    """

    takes = ()

    def _plan(self, decision: Decision) -> Plan:
        config, std = self.config, decision.problem.space.initial_std
        whole, rest = divmod(config.budget // config.horizon, _MAX_WIDTH)
        planned = [_MAX_WIDTH] * whole + [rest] * bool(rest)
        shooting = Shooting(decision, config, planned[0])

        def draw(width: int) -> Tensor:
            return shooting.start + std * shooting.noise(width)

        with decision.clock.running():
            for width in shooting.widths(planned):
                shooting.score(draw, width)
        return shooting.plan()
