"""PlaNet's convolutions, trained to read the pose off a frame."""

from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils.fusion import fuse_conv_bn_weights

from planet.networks import CHANNELS, CONV_FEATURES
from planet.pixels import preprocess
from planet.training.backdrops import vary

BATCH = 64


class PoseEncoder(nn.Module):
    """Batch norm speeds up a short training, and is folded into the convolutions afterwards."""

    def __init__(self, pose_size: int) -> None:
        super().__init__()
        self.convs = nn.ModuleList(nn.Conv2d(a, b, 4, 2, bias=False) for a, b in pairwise(CHANNELS))
        self.norms = nn.ModuleList(nn.BatchNorm2d(size) for size in CHANNELS[1:])
        self.head = nn.Linear(CONV_FEATURES, pose_size)
        nn.init.zeros_(self.head.weight)
        self.eval()

    def forward(self, frames: Tensor) -> Tensor:
        frames = frames.to(self.head.weight.device)
        x = preprocess(frames, "5-bit", torch.rand(frames.shape, device=frames.device))
        for conv, norm in zip(self.convs, self.norms, strict=True):
            x = norm(conv(x)).relu_()
        # Scaled down, so that one learning rate suits the head and the convolutions.
        return self.head(x.flatten(1) * 0.1)

    def loss(self, frames: Tensor, poses: Tensor, *, settled: bool) -> Tensor:
        """Once `settled`, batch statistics are frozen: their noise would limit the accuracy."""
        estimate = self.train(not settled)(vary(frames))
        self.eval()
        return F.smooth_l1_loss(estimate, poses.to(estimate.device), beta=0.1)

    @torch.no_grad()
    def estimate(self, frames: Tensor) -> Tensor:
        return torch.cat([self(chunk).cpu() for chunk in frames.split(BATCH)])

    def folded(self) -> tuple[dict[str, Tensor], Tensor, Tensor]:
        """The weights of a plain `PixelEncoder`, and the linear map from its output to the pose."""
        weights: dict[str, Tensor] = {}
        for number, (conv, norm) in enumerate(zip(self.convs, self.norms, strict=True), 1):
            c, n = conv.state_dict(), norm.state_dict()
            weights[f"conv{number}.weight"], weights[f"conv{number}.bias"] = fuse_conv_bn_weights(
                c["weight"], None, n["running_mean"], n["running_var"], 1e-5, n["weight"], n["bias"]
            )
        return weights, self.head.weight * 0.1, self.head.bias
