"""Record an episode as MP4."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import imageio_ffmpeg


@contextmanager
def recording(path: Path, env: Any) -> Iterator[Callable[[], object]]:
    """Starts with the present frame, and gives the function that adds another.

    The file gets its name only once it is complete.
    """
    path.parent.mkdir(exist_ok=True)
    partial, first = path.resolve().with_suffix(".partial.mp4"), env.render()
    writer = imageio_ffmpeg.write_frames(
        str(partial), first.shape[1::-1], fps=env.metadata["render_fps"], ffmpeg_log_level="error"
    )
    try:
        with closing(writer):
            writer.send(None)
            writer.send(first)
            yield lambda: writer.send(env.render())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
