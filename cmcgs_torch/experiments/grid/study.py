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

_HINTS = {  # by a pattern of the line that TOML refuses
    r"[=,\[]\s*(True|TRUE|False|FALSE)\b": "Write true and false in lower case",
    r"[=,\[]\s*[+-]?(\.\d|\d+\.(?!\d))": "A decimal point needs a digit on each side, as in 0.5",
    r"=\s*[+-]?\d+,\d": "Write a decimal point, and a list in square brackets",
    r'"[^"]*\\': "A path with backslashes needs 'single quotes'",
    r"""[‘’“”]|[=,\[]\s*(?!true\b|false\b)[\d.]*[A-Za-z]""": 'Names and "12k" need straight quotes',
}


def read(path: Path) -> Settings:
    try:
        table = keyed(_parse(text := spelling.decode(path.read_bytes())), top_keys(), "")
        if "env_kwargs" in table:  # which no rule reads, so they keep TOML's own types
            table["env_kwargs"] = keyed(tomllib.loads(text), top_keys(), "")["env_kwargs"]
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
        hint = next((hint for fault, hint in _HINTS.items() if re.search(fault, line)), "")
        # Escaped, so that curly quotes and non-breaking spaces show.
        raise ValueError(f"this is not TOML. {error}: {line[:80]!a}. {hint}".rstrip()) from None
