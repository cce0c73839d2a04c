"""Continuous Monte Carlo Graph Search (Kujanpää et al., 2024) in PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cmcgs_torch.adapters.kaixhin import MPCPlanner as MPCPlanner
    from cmcgs_torch.baselines.cem import CEM as CEM
    from cmcgs_torch.baselines.cma_es import CMAES as CMAES
    from cmcgs_torch.baselines.config import CEMConfig as CEMConfig
    from cmcgs_torch.baselines.config import CMAESConfig as CMAESConfig
    from cmcgs_torch.baselines.config import ICEMConfig as ICEMConfig
    from cmcgs_torch.baselines.config import MCTSAbsConfig as MCTSAbsConfig
    from cmcgs_torch.baselines.config import MCTSPWConfig as MCTSPWConfig
    from cmcgs_torch.baselines.config import MPPIConfig as MPPIConfig
    from cmcgs_torch.baselines.config import RandomShootingConfig as RandomShootingConfig
    from cmcgs_torch.baselines.config import VOOTConfig as VOOTConfig
    from cmcgs_torch.baselines.icem import ICEM as ICEM
    from cmcgs_torch.baselines.mcts_abs import MCTSAbs as MCTSAbs
    from cmcgs_torch.baselines.mcts_pw import MCTSPW as MCTSPW
    from cmcgs_torch.baselines.mppi import MPPI as MPPI
    from cmcgs_torch.baselines.random_shooting import RandomShooting as RandomShooting
    from cmcgs_torch.baselines.shooting import Shooting as Shooting
    from cmcgs_torch.baselines.shooting import ShootingPlanner as ShootingPlanner
    from cmcgs_torch.baselines.voot import VOOT as VOOT
    from cmcgs_torch.clustering.ward import ward_cluster as ward_cluster
    from cmcgs_torch.core.decision import Decision as Decision
    from cmcgs_torch.core.particles import Particles as Particles
    from cmcgs_torch.core.plan import Plan as Plan
    from cmcgs_torch.core.planner import Planner as Planner
    from cmcgs_torch.experiments.evaluate import evaluate as evaluate
    from cmcgs_torch.experiments.evaluate import tune as tune
    from cmcgs_torch.experiments.grid.task import Task as Task
    from cmcgs_torch.search.cmcgs import CMCGS as CMCGS
    from cmcgs_torch.search.config import CMCGSConfig as CMCGSConfig
    from cmcgs_torch.search.rules import Bandit as Bandit
    from cmcgs_torch.search.rules import History as History
    from cmcgs_torch.search.rules import NodeContext as NodeContext

__version__ = "0.4.0"

# Loaded on first use, so that `cmcgs --help` does not wait for torch.
_MODULES = {
    "Bandit": "search.rules",
    "CEM": "baselines.cem",
    "CEMConfig": "baselines.config",
    "CMAES": "baselines.cma_es",
    "CMAESConfig": "baselines.config",
    "CMCGS": "search.cmcgs",
    "CMCGSConfig": "search.config",
    "Decision": "core.decision",
    "History": "search.rules",
    "ICEM": "baselines.icem",
    "ICEMConfig": "baselines.config",
    "MCTSAbs": "baselines.mcts_abs",
    "MCTSAbsConfig": "baselines.config",
    "MCTSPW": "baselines.mcts_pw",
    "MCTSPWConfig": "baselines.config",
    "MPCPlanner": "adapters.kaixhin",
    "MPPI": "baselines.mppi",
    "MPPIConfig": "baselines.config",
    "NodeContext": "search.rules",
    "Particles": "core.particles",
    "Plan": "core.plan",
    "Planner": "core.planner",
    "RandomShooting": "baselines.random_shooting",
    "RandomShootingConfig": "baselines.config",
    "Shooting": "baselines.shooting",
    "ShootingPlanner": "baselines.shooting",
    "Task": "experiments.grid.task",
    "VOOT": "baselines.voot",
    "VOOTConfig": "baselines.config",
    "evaluate": "experiments.evaluate",
    "tune": "experiments.evaluate",
    "ward_cluster": "clustering.ward",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name == "drawing":
        return import_module(f"{__name__}.{name}")
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*globals(), *_MODULES]
