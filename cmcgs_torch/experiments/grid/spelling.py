"""Names, numbers, lists, paths and files, as people type them. Nothing here loads torch."""

import ast
import difflib
import io
import json
import os
import re
from collections.abc import Collection, Iterable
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


def listed(name: str, given: Any, kind: type = str, names: Collection[str] = ()) -> list[Any]:
    """A single value stands for a list of one, and text may hold several, between commas.

    Spaces part numbers, and `names` too, unless the whole is one of them.
    """
    if isinstance(given, str | dict) or not isinstance(given, Iterable):
        given = [given]
    found = []
    for item in given:
        if not isinstance(item, str):
            found.append(item)
        elif kind is str:
            found += (word for part in item.split(",") for word in _words(part.strip(), names))
        else:
            found += _numbers(name, item.strip(), kind)
    if not found:
        raise ValueError(f"{name} is an empty list; give at least one value")
    return found


def keywords(pairs: Iterable[str]) -> dict[str, Any]:
    """Each `KEY=VALUE` has a Python literal, a switch such as `false`, or else text."""
    found: dict[str, Any] = {}
    for pair in pairs:
        key, equals, text = map(str.strip, pair.partition("="))
        if not equals or not key.isidentifier() or key in found:
            raise ValueError(f"--env-kwargs has {pair!r}; expected KEY=VALUE, with each key once")
        if re.match(r"[-+]?[\d.]+,", text):
            raise ValueError(f"{key} is {text}; write {text.replace(',', '.', 1)}, or [{text}]")
        try:
            found[key] = ast.literal_eval(re.sub(r"(?<![^-\s,(\[])inf\b", "1e999", text))
        except (SyntaxError, ValueError):
            found[key] = (_SWITCHES | {"none": None}).get(text.lower(), text)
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
    encoding = json.detect_encoding(data.rstrip(b"\0"))  # a crash may leave a file of zeros
    try:
        return io.TextIOWrapper(io.BytesIO(data), encoding).read()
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
        if found[2] == "m" and ("time" in name or (kind is float and "m" in given)):
            other = "minutes" if "time" in name else "thousandths"
            raise ValueError(
                f"{name} is {given!r}, which is {found[1]} million or {found[1]} {other}; "
                "write the number without a unit"
            )
        number = Decimal(found[1]) * {"": 1, "k": 1000, "m": 1_000_000}[found[2]]
        return int(number) if kind is int and number == int(number) else float(number)
    with suppress(ValueError):
        return float(text)
    return given


def _words(text: str, names: Collection[str]) -> list[str]:
    several = not find(text, names) and all(":" in x or find(x, names) for x in text.split())
    return text.split() if several else [text]


def _numbers(name: str, text: str, kind: type) -> list[str]:
    """Where a comma or a space could be part of a number, only both together make a list."""
    if len(parts := re.split(r",\s+", text)) > 1:
        return [number for part in parts for number in _numbers(name, part, kind)]
    if re.fullmatch(r"0,\d+", text):
        return [text]
    parts = list(filter(None, re.split(r"[,\s]", text)))
    decimal = kind is float and re.fullmatch(r"[+-]?\d+,\d+(e[+-]?\d+)?", text)
    if decimal or re.fullmatch(r"[1-9]\d{0,2}([,\s][1-9]\d\d)+", text):
        one = ("." if decimal else "").join(parts)
        either = f"{one} or [{', '.join(parts)}]"
        raise ValueError(f"{name} is {text!r}, which is one number or several; write {either}")
    return [text] if _GROUPED.fullmatch(text) or _NUMBER.fullmatch(text.lower()) else parts
