"""The `cmcgs` command: a fault of the input or the machine is a line or two, not a traceback."""

import errno
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from cmcgs_torch.cli import parser
from cmcgs_torch.cli.commands import COMMANDS
from cmcgs_torch.cli.streams import forgiving_closed_pipes

_OF_A_PATH = (errno.ENOENT, errno.EACCES, errno.EPERM, errno.EROFS, errno.EISDIR, errno.ENOTDIR)
_RESUME = {
    "eval": "Finished episodes are kept, and the same command resumes.",
    "compare": "Finished episodes are kept, and the same command resumes.",
    "tune": "Finished episodes are kept, and the same command resumes.",
    "run": "Finished jobs are kept, those on Slurm keep running, and the same command resumes.",
    "train": "Progress is saved, and the same command resumes.",
}


@forgiving_closed_pipes()
def main(argv: Sequence[str] | None = None) -> int:
    arguments = parser.build().parse_args(argv)
    name = arguments.command
    resume = "" if getattr(arguments, "heads_for", None) else _RESUME.get(name, "")
    return reporting(lambda: COMMANDS[name](arguments), resume)


def reporting(command: Callable[[], int], resume: str) -> int:
    """The command's exit status. `resume` is said where running it again can help."""
    said = set()

    def say_once(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            _say(f"warning: {message}")

    try:
        with warnings.catch_warnings():
            warnings.showwarning = say_once
            return command()
    except KeyboardInterrupt:
        _say("interrupted", resume)
        return 130
    except ValueError as error:
        _say(str(error))
    except OSError as error:
        # Only a failure of the machine can pass by itself.
        cause = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
        _say(cause or str(error), "" if error.errno in _OF_A_PATH else resume)
    except ImportError as error:
        _say(str(error), "Run `cmcgs doctor` to see what is missing.")
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, MemoryError) and "memory" not in str(error):
            raise
        _say("out of memory; lower --batch, --workers or --budget", resume)
    return 1


def _say(message: str, advice: str = "") -> None:
    print(f"cmcgs: {' '.join(message.split())}\n{advice}".strip(), file=sys.stderr)
