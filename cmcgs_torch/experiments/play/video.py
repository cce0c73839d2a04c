"""Record an episode as MP4."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from cmcgs_torch.envs.views import frame_of
from cmcgs_torch.outputs import require_free, write_all


@contextmanager
def recording(path: Path, env: Any) -> Iterator[Callable[[], object]]:
    """Starts with the present frame, and gives the function that adds another.

    The file gets its name only once it is complete.
    """
    import imageio_ffmpeg  # only now: a run without videos needs none

    require_free([path])
    path.parent.mkdir(exist_ok=True)
    partial, first = path.resolve().with_name(f".partial-{path.name}"), frame_of(env)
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
        write_all({path: partial.read_bytes()})
    finally:
        partial.unlink(missing_ok=True)
