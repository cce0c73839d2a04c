"""The algorithm in lists and loops: one root, one trajectory at a time, SciPy's Ward.

It is handed the random numbers that the tensor code drew. Actions lie in [-1, 1].
"""

from dataclasses import dataclass, field

import numpy as np
import torch
from scipy.cluster.hierarchy import cut_tree, linkage


@dataclass
class Sample:
    state: np.ndarray
    action: np.ndarray
    node: int
    score: float = 0.0
    unfinished: bool = True


@dataclass
class Node:
    mean: np.ndarray | float = 0.0
    std: np.ndarray | float = 1.0
    state_mean: np.ndarray | float = 0.0
    state_std: np.ndarray | float = 1.0
    ranked: list = field(default_factory=list)

    def log_likelihood(self, state):
        z = (state - self.state_mean) / self.state_std
        return np.sum(-(z**2) / 2 - np.log(self.state_std))


@dataclass
class Layer:
    nodes: list = field(default_factory=lambda: [Node()])
    ring: dict = field(default_factory=dict)  # by slot
    written: int = 0
    retry_at: int = 0


class PlainSearch:
    def __init__(self, model, config):
        self.model, self.config = model, config
        self.layers = [Layer() for _ in range(config.initial_depth)]
        self.steps, self.best, self.rejections = 0, None, 0

    def run(self, state, noises, root):
        config, width = self.config, self.config.num_trajectories

        def affordable(depth):
            return self.steps + width * (depth + config.rollout_length) <= config.budget

        for noise in noises:
            played = [self.trajectory(state, noise, root, row) for row in range(width)]
            for path, _ in played:
                self.backup(path)
            for layer in self.layers:
                self.fit(layer, noise)
            if not affordable(len(self.layers)):
                break
            for layer in self.layers[1:]:
                self.widen(layer, noise)
            if (
                self.layers[-1].written > config.expansion_threshold
                and len(self.layers) != config.max_depth
                and affordable(len(self.layers) + 1)
            ):
                self.deepen(min(last for path, last in played if path[0].unfinished))
        else:
            raise AssertionError("the tensor code stopped with budget to spare")
        if config.final_action == "best":
            return self.best.action.clip(-1, 1)
        top = self.layers[0].nodes[0].ranked[: config.num_top]
        return np.mean([sample.action for sample in top], axis=0).clip(-1, 1)

    def trajectory(self, state, noise, root, row):
        config, path, score = self.config, [], 0.0
        for t in range(len(self.layers) + config.rollout_length):
            if t < len(self.layers):
                nodes = self.layers[t].nodes
                index = int(np.argmax([node.log_likelihood(state) for node in nodes]))
                node, normal = nodes[index], noise.normal[t, root, row].double().numpy()
                if noise.greedy[root, row] and len(node.ranked) > config.expansion_threshold / 2:
                    top = node.ranked[: config.num_top]
                    action = top[int(noise.pick[t, root, row] * len(top))].action
                    action = action + (2 * config.top_noise * noise.normal[t, root, row]).numpy()
                else:
                    action = node.mean + node.std * normal
                path.append(Sample(state, action, index))
            else:
                action = noise.uniform[t, root, row].double().numpy()
            inputs = (torch.tensor(state)[None], torch.tensor(action.clip(-1, 1))[None])
            state, reward, *done = (x[0].numpy() for x in self.model(*inputs))
            reward = float(reward) * config.discount**t
            score += reward
            self.steps += 1
            if any(done):
                break
        for sample in path:
            sample.score, sample.unfinished = score, not any(done)
        return path, reward

    def backup(self, path):
        if self.best is None or path[0].score > self.best.score:
            self.best = Sample(**vars(path[0]))
        for layer, sample in zip(self.layers, path, strict=False):
            layer.ring[layer.written % self.config.buffer_size] = sample
            layer.written += 1

    def fit(self, layer, noise):
        config = self.config
        samples = [layer.ring[slot] for slot in noise.slot_ties.tolist() if slot in layer.ring]
        for index, node in enumerate(layer.nodes):
            node.ranked = sorted((s for s in samples if s.node == index), key=lambda s: -s.score)
            if not node.ranked:
                continue
            floor = 0.1 * np.sqrt(np.var([s.state for s in samples], axis=0).mean())
            states = np.array([s.state for s in node.ranked])
            node.state_mean = states.mean(0)
            node.state_std = np.maximum(states.std(0), floor if floor > 1e-12 else 1)
            if len(node.ranked) <= config.expansion_threshold / 2:
                continue
            high, low = node.ranked[0].score, node.ranked[-1].score
            elites = node.ranked[: max(5, int(config.elite_ratio * len(node.ranked)))]
            weights = [(s.score - low) / (high - low) for s in elites] if high > low else None
            actions = np.array([s.action for s in (elites if high > low else node.ranked)])
            node.mean = np.average(actions, axis=0, weights=weights)
            alpha = config.alpha + len(actions) / 2
            beta = config.beta + ((actions - node.mean) ** 2).sum(0) / 2
            node.std = np.sqrt(beta / (alpha - 1)).clip(0.01, 1)

    def widen(self, layer, noise):
        threshold, count = self.config.expansion_threshold, len(layer.nodes)
        wanted = min(self.config.max_nodes or np.inf, len(layer.ring) // threshold)
        if count >= wanted or layer.written < layer.retry_at:
            return
        samples = [layer.ring[slot] for slot in sorted(layer.ring)]
        labels = cut_tree(linkage([s.state for s in samples], "ward"), count + 1)[:, 0]
        if np.bincount(labels).min() < threshold / 2:
            layer.retry_at = layer.written + threshold / 2
            self.rejections += 1
            return
        layer.nodes = [Node() for _ in range(count + 1)]
        for sample, label in zip(samples, labels, strict=True):
            sample.node = label
        self.fit(layer, noise)

    def deepen(self, worst_last_reward):
        for sample in [self.best, *(s for layer in self.layers for s in layer.ring.values())]:
            sample.score += sample.unfinished * worst_last_reward * self.config.discount
        self.layers.append(Layer())
