"""Draw flat scenes in their own coordinates, with y pointing up."""

from collections.abc import Iterable, Sequence

import numpy as np
from PIL import Image, ImageDraw

OBSTACLE, GOAL, AGENT, GUIDE = "#333333", "#2ca02c", "#1f77b4", "#dddddd"

_WIDTH, _HEIGHT, _OVERSAMPLING = 640, 352, 2


class Canvas:
    def __init__(self, left: float, right: float, bottom: float, top: float) -> None:
        self._image = Image.new("RGB", (_WIDTH * _OVERSAMPLING, _HEIGHT * _OVERSAMPLING), "white")
        self._pen = ImageDraw.Draw(self._image)
        self._origin = np.array([left, top])
        self._scale = self._image.size / np.array([right - left, bottom - top])

    def circle(self, x: float, y: float, radius: float, colour: str) -> None:
        corners = [(x - radius, y + radius), (x + radius, y - radius)]
        self._pen.ellipse(self._place(corners), colour)

    def box(self, x: float, y: float, width: float, height: float, colour: str) -> None:
        corners = [(x - width / 2, y + height / 2), (x + width / 2, y - height / 2)]
        self._pen.rectangle(self._place(corners), colour)

    def line(self, points: Iterable[Sequence[float]], colour: str, width: int) -> None:
        self._pen.line(self._place(points), colour, width * _OVERSAMPLING, joint="curve")

    def pixels(self) -> np.ndarray:
        return np.array(self._image.reduce(_OVERSAMPLING))

    def _place(self, points: Iterable[Sequence[float]]) -> list[float]:
        return ((np.array(list(points)) - self._origin) * self._scale).ravel().tolist()
