"""CMA-ES (Hansen and Ostermeier, 1996) over whole action sequences, on the `cmaes` package."""

from importlib import import_module

import numpy as np
import torch
from torch import Tensor

from cmcgs_torch.baselines.config import CMAESConfig
from cmcgs_torch.baselines.elites import Scored, best_of, fit, mean_return
from cmcgs_torch.baselines.shooting import Shooting, ShootingPlanner
from cmcgs_torch.core.config import MOST_EFFORT
from cmcgs_torch.core.decision import Decision
from cmcgs_torch.core.plan import Plan
from cmcgs_torch.core.states import from_host

# Of the last generation, for `mean_top`. CMA's own mean weighs half of it, and strays past a bound.
_TOP = 0.1


class CMAES(ShootingPlanner[CMAESConfig]):
    """One full covariance per root. Steps that early ends leave over buy more generations.

    Args:
        model: `model(state, action)` takes N rows, and returns `(next_state, reward)` or
            `(next_state, reward, done)`.
        action_low, action_high: The bounds, one number for each action dimension.
        config: The budget and all other settings.
        seed: Of the planner's own random numbers. None takes fresh entropy.
    """

    takes = ()

    def _validate_config(self, config: object) -> CMAESConfig:
        self._cma = import_module("cmaes").CMA  # only now, since it loads SciPy, and not in a plan
        return super()._validate_config(config)

    def _plan(self, decision: Decision) -> Plan:
        config, space, count = self.config, decision.problem.space, decision.num_roots
        size = config.horizon * len(space.centre)
        width = max(config.min_population, decision.clock.width(config.population))
        shooting = Shooting(decision, config, width, bytes_per_root=64 * size**2)
        # No bounds, as for CEM: the model gets clipped actions, so the mean can reach a bound.
        optimisers = [
            self._cma(np.zeros(size), 1.0, seed=seed, population_size=width)
            for seed in decision.random.seeds(count)
        ]

        def sequences(points: np.ndarray) -> Tensor:
            flat = from_host(points, space.centre)
            noise = flat.unflatten(-1, (config.horizon, -1)).movedim(-2, 0)
            return shooting.start + space.initial_std * noise

        points = np.zeros((count, width, size))
        mean, expected = shooting.start, shooting.best_return
        effort = torch.zeros_like(shooting.steps)  # steps, if each sequence counted as the longest
        paid = torch.ones_like(effort, dtype=torch.bool)
        with decision.clock.running():
            while going := paid.nonzero()[:, 0].tolist():
                for root in going:
                    points[root] = [optimisers[root].ask() for _ in range(width)]
                actions, outcome, _ = shooting.shoot(sequences(points), going=paid)
                returns = outcome.returns.masked_fill(~paid[:, None], -torch.inf)
                shooting.record(actions, returns, paid * outcome.length.sum(1))
                top = best_of(Scored(actions, returns, paid), max(1, round(_TOP * width)))
                mean = fit(top.actions, top.returns.isfinite(), mean, mean)[0]
                new = mean_return(top.returns, top.returns.isfinite())
                expected = new.where(new.isfinite(), expected)
                costs = (-returns).tolist()
                for root in going:
                    optimisers[root].tell(list(zip(points[root], costs[root], strict=True)))
                effort += width * outcome.length.amax(1)
                paid = shooting.steps + width * config.horizon <= config.budget
                paid &= effort < MOST_EFFORT * config.budget
                decision.clock.check()
        return shooting.plan(mean if config.final_action == "mean_top" else None, expected)
