"""From rendered frames to the encoder's input."""

import torch.nn.functional as F
from torch import Tensor

SIZE = 64


def shrink(frames: Tensor) -> Tensor:
    """uint8 [B, H, W, 3] to uint8 [B, 64, 64, 3]: bilinear, with no antialiasing."""
    if frames.shape[1:3] == (SIZE, SIZE):
        return frames
    small = F.interpolate(frames.permute(0, 3, 1, 2).float(), (SIZE, SIZE), mode="bilinear")
    return small.round().to(frames.dtype).permute(0, 2, 3, 1)


def preprocess(frames: Tensor, preprocessing: str, noise: Tensor | float) -> Tensor:
    """uint8 [B, 64, 64, 3] to float [B, 3, 64, 64]. `noise` in [0, 1) fills the dropped bits."""
    x = (
        frames.float() / 255
        if preprocessing == "unit"
        else ((frames // 8).float() + noise) / 32 - 0.5
    )
    return x.permute(0, 3, 1, 2)
