"""Names, numbers, lists, paths and files, as people type them. Nothing here loads torch."""

import codecs
import difflib
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from typing import Any

from cmcgs_torch.core.config import Rule

_GROUPED = re.compile(r"[1-9]\d{0,2}([,\s'’]\d{3})+")
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,2})?)\s?([km]?)")
_SWITCHES = dict.fromkeys(("true", "yes", "on"), True) | dict.fromkeys(
    ("false", "no", "off"), False
)


def value(rule: Rule, name: str, given: Any) -> Any:
    """`given`, or what its text stands for, if the rule accepts it."""
    if rule.kind in (int, float) and isinstance(given, str | float):
        given = _number(name, str(given), rule.kind)
    elif isinstance(given, os.PathLike):
        given = os.fspath(given)
    elif isinstance(given, str) and rule.kind is bool:
        given = _SWITCHES.get(plain(given), given)
    elif isinstance(given, str):
        given = find(given, rule.choices) or given
    return rule.check(name, given)


def listed(name: str, given: Any, kind: type = str) -> list[Any]:
    """A single value stands for a list of one, and text may hold several, between commas."""
    if isinstance(given, str | dict) or not isinstance(given, Iterable):
        given = [given]
    found = []
    for item in given:
        if not isinstance(item, str):
            found.append(item)
        elif kind is str:
            found += filter(None, map(str.strip, item.split(",")))
        else:
            found += _numbers(name, item.strip())
    if not found:
        raise ValueError(f"{name} is an empty list; give at least one value")
    return found


def plain(name: str) -> str:
    """Without case and separators."""
    return re.sub(r"[\s_-]+", "", name).casefold()


def find(given: str, names: Iterable[str]) -> str | None:
    found = [name for name in names if plain(name) == plain(given)]
    return given if given in found else next(iter(found), None)


def nearest(given: str, names: Iterable[str], cutoff: float = 0.6) -> str | None:
    spelled = {plain(name): name for name in names}
    close = difflib.get_close_matches(plain(given), spelled, n=1, cutoff=cutoff)
    return spelled[close[0]] if close else None


def path(given: str | os.PathLike[str]) -> Path:
    """A shell leaves the ~ of `--out=~/x` as it is."""
    return Path(os.path.expanduser(given))


def file_name(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9_-]+", "_", name)[:100]


def device(given: str) -> str:
    return re.sub("^gpu", "cuda", plain(given))


def decode(data: bytes) -> str:
    """A file as any editor saves it, with plain line ends."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif data[:2].count(0) == 1:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    try:
        return data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise ValueError(f"line {line} is neither UTF-8 nor UTF-16; save it as UTF-8") from None


def _number(name: str, given: str, kind: type) -> Any:
    text = given.strip().lower().replace("_", "")
    if kind is int and re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", text):
        raise ValueError(f"{name} is {given}; if that means {text.replace('.', '')}, write it so")
    if _GROUPED.fullmatch(text) and (kind is int or "," not in text):
        text = re.sub(r"\D", "", text)
    elif kind is float and not _GROUPED.fullmatch(text):
        text = text.replace(",", ".")
    if found := _NUMBER.fullmatch(text):
        number = Decimal(found[1]) * {"": 1, "k": 1000, "m": 1_000_000}[found[2]]
        return int(number) if kind is int and number == int(number) else float(number)
    with suppress(ValueError):
        return float(text)
    return given


def _numbers(name: str, text: str) -> list[str]:
    """Where a comma could be part of a number, only a space after it makes a list."""
    parts = re.split(r",\s+", text)
    if len(parts) > 1 or re.fullmatch(r"0,\d+", text):
        return parts
    if not _GROUPED.fullmatch(text):
        return list(filter(None, text.split(",")))
    if re.search(r",[1-9]\d\d$", text):
        raise ValueError(f"{name} is {text!r}, which is one number or several; drop its commas")
    return [text]
