"""Record an episode as MP4."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from cmcgs_torch.envs.views import frame_of


@contextmanager
def recording(path: Path, env: Any) -> Iterator[Callable[[], object]]:
    """Starts with the present frame, and gives the function that adds another.

    The file gets its name only once it is complete.
    """
    import imageio_ffmpeg  # only now: a run without videos needs none

    path.parent.mkdir(exist_ok=True)
    partial, first = path.resolve().with_suffix(".partial.mp4"), frame_of(env)
    writer = imageio_ffmpeg.write_frames(
        str(partial),
        first.shape[1::-1],
        fps=env.metadata.get("render_fps", 30),
        macro_block_size=2,
        ffmpeg_log_level="error",
    )
    try:
        with closing(writer):
            writer.send(None)
            writer.send(first)
            yield lambda: writer.send(frame_of(env))
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
