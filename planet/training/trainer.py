"""The state of a training run, and the short steps that advance it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from planet import pixels
from planet.agent import Agent
from planet.networks import Networks
from planet.spec import Spec
from planet.training import dynamics, encoder
from planet.training.branches import branch
from planet.training.episodes import (
    Episodes,
    explore,
    held_out,
    join,
    mean_return,
    play,
    random_policy,
)
from planet.training.recipe import Recipe, Simulator
from planet.training.soap import Soap, learning_rate
from planet.training.teacher import Teacher
from planet.world import Latent, World

MakePlanner = Callable[[World, int], Callable[[Latent], Tensor]]  # from a world and a seed

SIMULATORS = 16
_ERROR_STEP = 12
_WINDOWED = ("action", "pose", "velocity", "reward")
_BRANCHED = 90  # windows of a batch that end in a branch, where the recipe has any
_VALUE_SHARE = 0.8


class Trainer:
    def __init__(
        self,
        task: str,
        recipe: Recipe,
        make_simulator: Callable[[], Simulator],
        make_planner: MakePlanner,
        device: torch.device,
    ) -> None:
        self.recipe, self.make_planner, self.device = recipe, make_planner, device
        self.simulators = [make_simulator() for _ in range(max(SIMULATORS, recipe.round_episodes))]
        self.camera = first = make_simulator()
        first.reset(0)
        poses, velocities = len(first.pose()), len(first.velocity())
        self.spec = Spec(
            action_size=first.action_size, task=task, action_repeat=first.action_repeat
        )
        self.teacher = Teacher(poses + velocities, first.action_size, recipe)
        self.encoder = encoder.PoseEncoder(poses).to(device)
        self.dynamics = dynamics.Dynamics(self.spec, poses, velocities).to(device)
        self.encoder_optimiser = Soap(self.encoder.parameters())
        self.dynamics_optimiser = Soap(self.dynamics.parameters())
        self.episodes: Episodes = {}  # the first data, then the planner's
        self.branches: Episodes = {}
        self.frames: dict[str, Tensor] = {}  # "pixels", with each one's "pose" and "episode"
        self.scales: dict[str, Tensor] = {}  # mean and deviation of poses, velocities and rewards
        # The encoder's estimates [E, T, P] in the planner's episodes, from before it trained there.
        self.played: dict[str, Tensor] = {}
        self.errors = torch.empty(0, poses)  # the encoder's, on held-out frames
        self.response = torch.eye(poses + 1, poses)  # from a pose and a 1 to its mean estimate
        self.starts: dict[str, Tensor] = {}  # "latent" [E, T, ·]: the last filtered before a row

    def collect(self, teacher_updates: int) -> dict[str, float]:
        size = self.spec.action_size
        if teacher_updates and self.episodes:
            self.teacher.learn(self.episodes, teacher_updates, self.camera.action_repeat)
            policy = explore(self.teacher, SIMULATORS, size)
        else:
            policy = random_policy(SIMULATORS, size)
        new = play(self.simulators[:SIMULATORS], policy, self.recipe.episode_length)
        if not self.episodes:
            self.teacher.calibrate(new)
        self.episodes = join(self.episodes, new)
        for name in ("pose", "velocity", "reward"):
            self._rescale(name)
        return {"data_return": mean_return(new, self.camera.action_repeat)}

    def render(self, count: int) -> dict[str, float]:
        episodes, rows = self.episodes["reward"].shape
        e, t = torch.randint(episodes, (count,)), torch.randint(rows, (count,))
        e[:2] = torch.arange(2)  # one frame held out and one not, however short the run
        self._add_frames(self._draw(self.episodes["scene"][e, t]), e, t)
        return {}

    def add_branches(self, count: int) -> dict[str, float]:
        """Branch off the planner's latest episodes, or off any while it has not played."""
        episodes, rows = self.episodes["reward"].shape
        e = torch.arange(episodes - self.recipe.round_episodes if self.played else 0, episodes)
        e = e[~held_out(e)]
        if len(e):
            e = e[torch.randint(len(e), (count,))]
            new = branch(self.simulators[0], self.episodes, e, _starts(rows, count))
            self.branches = join(self.branches, self._like_the_rest(new))
        return {}

    def fit_encoder(self, updates: int) -> dict[str, float]:
        usable = (~held_out(self.frames["episode"])).nonzero()[:, 0]
        optimiser, total = self.encoder_optimiser, self.recipe.encoder_updates
        for _ in range(updates):
            rows = usable[torch.randint(len(usable), (encoder.BATCH,))]
            frames, poses = self.frames["pixels"][rows], self.frames["pose"][rows]
            loss = self.encoder.loss(frames, poses, settled=optimiser.steps > 0.6 * total)
            optimiser.step(loss, learning_rate(2e-3, optimiser.steps, total))
        rows = held_out(self.frames["episode"])
        seen, poses = self.encoder.estimate(self.frames["pixels"][rows]), self.frames["pose"][rows]
        if self.recipe.ambiguous:
            self.response = torch.linalg.lstsq(_with_one(poses), seen, driver="gelsd").solution
        self.errors = seen - _with_one(poses) @ self.response
        return {"encoder_error": float((seen - poses).square().mean().sqrt())}

    def fit_dynamics(self, updates: int) -> dict[str, float]:
        count, rows = self.episodes["reward"].shape
        cache = self._start_cache()
        # The planner's episodes are few, and show the states that it gets stuck in.
        weights, played = (~held_out(torch.arange(count))).float(), len(self.played.get("seen", ()))
        if played:
            weights[-played:] *= min(0.5 * (count - played) / played, 20)
        after = torch.arange(1, dynamics.FILTERED + 1)[:, None]
        for _ in range(updates):
            e = torch.multinomial(weights, dynamics.BATCH, replacement=True)
            t = _starts(rows, len(e))
            if self.branches:
                chosen = torch.randint(len(self.branches["start"]), (_BRANCHED,))
                e[:_BRANCHED] = self.branches["episode"][chosen]
                t[:_BRANCHED] = self.branches["start"][chosen]
            start = cache[e, t].float() * (torch.rand(len(e), 1) > 0.03)
            window = self._window(e, t, dynamics.WINDOW)
            for name in _WINDOWED if self.branches else ():
                ends = self._normalised(name, self.branches[name][chosen])
                window[name][dynamics.FILTERED :, :_BRANCHED] = ends.transpose(0, 1)
            loss, latents = self.dynamics.loss(start.to(self.device), window)
            self.dynamics_optimiser.step(loss, self._dynamics_rate())
            cache[e, t + after] = latents.cpu().half()
        e = held_out(torch.arange(count)).nonzero()[:, 0]
        e, length = e[torch.randint(len(e), (512,))], min(rows, _ERROR_STEP + 10)
        window = self._window(e, torch.randint(rows - length + 1, e.shape), length)
        return {"reward_error": self.dynamics.reward_error(window, _ERROR_STEP)}

    def play_planner(self, episodes: int) -> dict[str, float]:
        """Let the planner play from pixels, and keep its episodes and frames."""
        seed = int(torch.randint(1 << 30, ()))
        world = World(self.networks(), device=self.device, seed=seed)
        agent, drawn = Agent(world, self.make_planner(world, seed + 1)), []

        def policy(row: Episodes) -> Tensor:
            drawn.append(self._draw(row["scene"]))
            return agent.act(drawn[-1])

        new = play(self.simulators[:episodes], policy, self.recipe.episode_length)
        drawn.append(self._draw(new["scene"][:, -1]))
        frames, first = torch.stack(drawn, dim=1).flatten(0, 1), len(self.episodes["reward"])
        seen = self.encoder.estimate(frames).unflatten(0, (episodes, -1))
        self.episodes = join(self.episodes, self._like_the_rest(new))
        self.played = join(self.played, {"seen": seen})
        index = torch.arange(len(frames))
        self._add_frames(frames, first + index // len(drawn), index % len(drawn))
        return {"planner_return": mean_return(new, self.camera.action_repeat)}

    def blend_rewards(self, _: int) -> dict[str, float]:
        """Mix the teacher's value into the rewards, so that a short horizon sees a fall's cost."""
        for data in filter(None, (self.episodes, self.branches)):
            data.update(self._blended(data))
        self._rescale("reward")
        return {}

    def networks(self) -> Networks:
        return self.dynamics.fold(self.encoder, *self.scales["reward"].to(self.device))

    def state_dict(self) -> dict[str, Any]:
        learners = {name: part.state_dict() for name, part in self._learners().items()}
        return {"learners": learners, "data": self._data()}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        for name, part in self._learners().items():
            part.load_state_dict(saved["learners"][name])
        for name in self._data():
            setattr(self, name, saved["data"][name])

    def _learners(self) -> dict[str, Any]:
        names = ("teacher", "encoder", "dynamics", "encoder_optimiser", "dynamics_optimiser")
        return {n: getattr(self, n) for n in names} | {"teacher_optimiser": self.teacher.optimiser}

    def _data(self) -> dict[str, Any]:
        names = (
            "episodes",
            "branches",
            "frames",
            "scales",
            "played",
            "errors",
            "response",
            "starts",
        )
        return {name: getattr(self, name) for name in names}

    def _blended(self, data: Episodes) -> Episodes:
        outlook = self.camera.action_repeat * self.teacher.outlook(data)
        return data | {"reward": data["reward"].lerp(outlook, _VALUE_SHARE)}

    def _like_the_rest(self, new: Episodes) -> Episodes:
        late = self.dynamics_optimiser.steps > self.recipe.dynamics_updates
        return self._blended(new) if late or self.recipe.value_first else new

    def _dynamics_rate(self) -> float:
        done, total = self.dynamics_optimiser.steps, self.recipe.dynamics_updates
        if done < total:
            return learning_rate(3e-3, done, total)
        return learning_rate(1e-3, done - total, self.recipe.value_updates)

    def _rescale(self, name: str) -> None:
        values = self.episodes[name].flatten(0, 1)
        self.scales[name] = torch.stack([values.mean(0), values.std(0).clamp(min=1e-3)])

    def _start_cache(self) -> Tensor:
        count, rows = self.episodes["reward"].shape
        if missing := count - len(self.starts.get("latent", ())):
            size = self.spec.belief_size + self.spec.state_size
            self.starts = join(self.starts, {"latent": torch.zeros(missing, rows, size).half()})
        return self.starts["latent"]

    def _window(self, e: Tensor, start: Tensor, length: int) -> dict[str, Tensor]:
        """Normalised rows [length, len(e), ·]. Poses without a frame get the encoder's errors.

        Those are drawn from real ones, which are small but for a few. Gaussian noise of their
        deviation would teach the filter to distrust every frame.
        """
        t = start + torch.arange(length)[:, None]
        window = {name: self._normalised(name, self.episodes[name][e, t]) for name in _WINDOWED}
        errors = self.errors[torch.randint(len(self.errors), t.shape)]
        errors *= torch.randn(*t.shape, 1).sign()
        window["seen"] = _with_one(window["pose"]) @ self.response + errors
        if self.played:
            index = e - (len(self.episodes["reward"]) - len(self.played["seen"]))
            real = self.played["seen"][index.clamp(min=0), t]
            window["seen"] = torch.where((index >= 0)[:, None], real, window["seen"])
        return {name: value.to(self.device) for name, value in window.items()}

    def _normalised(self, name: str, values: Tensor) -> Tensor:
        mean, std = self.scales.get(name, (0, 1))
        return (values - mean) / std

    def _draw(self, scenes: Tensor) -> Tensor:
        large = (torch.from_numpy(self.camera.render(scene)) for scene in scenes.numpy())
        return torch.cat([pixels.shrink(frame[None]) for frame in large])

    def _add_frames(self, frames: Tensor, e: Tensor, t: Tensor) -> None:
        poses = self._normalised("pose", self.episodes["pose"][e, t])
        self.frames = join(self.frames, {"pixels": frames, "pose": poses, "episode": e})


def _starts(rows: int, count: int) -> Tensor:
    """First rows of windows. Row 0 comes up more often: no other window shows the first frame."""
    return torch.randint(-2, rows - dynamics.WINDOW + 1, (count,)).clamp(min=0)


def _with_one(poses: Tensor) -> Tensor:
    return torch.nn.functional.pad(poses, (0, 1), value=1)
