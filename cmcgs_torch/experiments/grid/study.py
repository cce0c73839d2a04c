"""Read a study file. Importing this does not load torch."""

import re
import sys
from pathlib import Path
from typing import Any

from cmcgs_torch.core.config import TEXT
from cmcgs_torch.experiments.grid import spelling
from cmcgs_torch.experiments.grid.settings import Settings, keyed, top_keys

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib


def read(path: Path) -> Settings:
    try:
        table = keyed(_parse(spelling.decode(path.read_bytes())), top_keys(), "")
        if "tasks" not in table:
            raise ValueError('it names no tasks; add a line such as tasks = ["toy"]')
        if "checkpoint" in table:
            given = TEXT.check("checkpoint", table["checkpoint"])
            table["checkpoint"] = path.parent / spelling.path(given)
        return Settings(**table, study=True, home=str(path.parent))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text, parse_float=str)  # as typed: 12.000 may mean 12,000
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1 if number else -1]
        raise ValueError(  # escaped, so that curly quotes and non-breaking spaces show
            f'this is not TOML. {error}: {line[:80]!a}. Names and "12k" need straight quotes'
        ) from None
