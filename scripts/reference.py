"""Write docs/reference.md from the docstrings of the public names, with griffe2md.

`--check` writes nothing, and fails if the page is stale.
"""

import argparse
import re
from importlib import import_module
from pathlib import Path
from typing import Any

import griffe
from griffe2md import ConfigDict, render_object_docs

from cmcgs_torch.core.config import Config

ROOT = Path(__file__).parents[1]
MODULES = ("cmcgs_torch", "cmcgs_torch.envs", "cmcgs_torch.drawing", "planet")
INTRODUCTION = """# Reference

`python scripts/reference.py` writes this page from the docstrings, which `help()` shows too. In a
shape, B counts the roots, N the rows, H the steps, A the dimensions of an action and F the
features. Every planner has the methods of [`Planner`](#planner).
"""
QUIET: Any = {"warnings": False}  # since one entry may explain several arguments
STYLE = ConfigDict(
    heading_level=3,
    members_order="source",
    summary=False,
    inherited_members=False,
    show_if_no_docstring=False,
    show_root_full_path=False,
    show_root_members_full_path=False,
    show_object_full_path=False,
    line_length=10_000,  # which keeps the page the same, whatever formatter is installed
)


def entry(loader: griffe.GriffeLoader, module: str, name: str) -> str:
    """Render one public name. A config adds its fields to its docstring when it is imported."""
    value = getattr(import_module(module), name)
    source = loader.modules_collection[f"{value.__module__}.{name}"]
    # Griffe would take the second name of `qpos, qvel: ...` for a type.
    text = re.sub(r"(?m)^ +\w+(, \w+)+:", lambda x: x[0].replace(", ", "/"), value.__doc__)
    source.docstring = griffe.Docstring(text, parent=source, parser="google", parser_options=QUIET)
    is_config = isinstance(value, type) and issubclass(value, Config)
    style = STYLE | {"merge_init_into_class": not is_config}
    page = render_object_docs(source, style, format_md=True).replace("```python", "```text")
    return re.sub(r"(?<!\\)\[([^][]+)\]\(#[^)]+\)", r"\1", page)  # links that have no target


def page() -> str:
    """Render every public name, by module and in the order of the alphabet."""
    loader = griffe.GriffeLoader(
        search_paths=[ROOT], docstring_parser="google", docstring_options=QUIET
    )
    for package in ("cmcgs_torch", "planet"):
        loader.load(package)
    parts = [INTRODUCTION]
    for module in MODULES:
        names = sorted(import_module(module).__all__)
        parts += [f"## `{module}`\n", *(entry(loader, module, name) for name in names)]
    return "\n".join(parts)


def main() -> None:
    """Write or check the page."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true")
    path = ROOT / "docs/reference.md"
    if not parser.parse_args().check:
        path.write_text(page(), "utf-8")
    elif path.read_text("utf-8") != page():
        parser.exit(1, f"{path} is stale; run scripts/reference.py\n")


if __name__ == "__main__":
    main()
