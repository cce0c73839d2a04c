"""A replay buffer of whole episodes, from which chunks are drawn.

Row t holds an action, and the reward and the observation that it led to. An episode's first row
has its first observation, and a zero action.
"""

import torch
from torch import Tensor

Rows = dict[str, Tensor]  # "observation", "action", "reward" and "first", each [T, ...]


class Replay:
    def __init__(self, capacity: int) -> None:
        self.capacity, self.added = capacity, 0
        self._rows: Rows = {}

    def __len__(self) -> int:
        return min(self.added, self.capacity)

    def add(self, episode: Rows) -> None:
        count = len(episode["first"])
        places = torch.arange(self.added, self.added + count)[-self.capacity :] % self.capacity
        self.added += count
        for name, rows in episode.items():
            kept = self._rows.get(name, rows[:0])
            if len(kept) < len(self):  # a million frames take 12 GB, so it grows as needed
                room = min(self.capacity, 2 * len(self))
                self._rows[name] = rows.new_empty(room, *rows.shape[1:])
                self._rows[name][: len(kept)] = kept
            self._rows[name][places] = rows[-self.capacity :]

    def sample(self, count: int, length: int) -> Rows:
        """[length, count, ...]. A chunk may run into the next episode, but not past the newest."""
        length = min(length, len(self))
        starts = self.added - len(self) + torch.randint(len(self) - length + 1, (count,))
        places = (starts + torch.arange(length)[:, None]) % self.capacity
        return {name: rows[places] for name, rows in self._rows.items()}
