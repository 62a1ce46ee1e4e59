"""JSON and TOML documents, read strictly and within limits."""

from __future__ import annotations

import json
import math
import re
import tomllib
from collections import Counter

import numpy as np

from isdg_opt.errors import InputError
from isdg_opt.io import limits
from isdg_opt.io.files import PathLike, as_path, read_bytes
from isdg_opt.io.text import decode
from isdg_opt.model.arrays import Json

_STRING = r'"(?:[^"\\\n]++|\\.)*+"'
_STRING_OR_REST = re.compile(_STRING + "?")
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_LONG_TOML_KEY = re.compile(
    rf"""(?:^|[{{,])[ \t\[]*+(?:(?:[\w-]++|{_STRING}|'[^'\n]*+')[ \t]*+\.[ \t]*+){{{limits.MAX_NESTING}}}""",
    re.MULTILINE,
)


class _Refused(Exception):
    """A piece of text that Python's parser accepts and strict JSON does not."""


def read_json(path: PathLike) -> Json:
    """The value in a JSON file, in any Unicode encoding. Repeated keys, NaN and infinity are refused."""
    path = as_path(path)
    return parse_json(decode(read_bytes(path, limits.MAX_JSON_BYTES), str(path))[0], str(path))


def parse_json(text: str, source: str) -> Json:
    limits.require_nesting(_bracket_depth(text), source)
    try:
        return json.loads(text, object_pairs_hook=_unique, parse_constant=_finite, parse_float=_finite)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{source}, {_position(text, error.pos)}: this is not valid JSON "
            f"({error.msg.removesuffix(' at').removesuffix(' starting')}). {_json_advice(text, error.pos)}"
        ) from None
    except _Refused as error:
        kind, token = error.args
        if kind == "key":
            raise InputError(
                f"{source}, {_position(text, _repeated_key(text, token))}: the key {token!r} is given twice. "
                "Keep one of them."
            ) from None
        matches = re.finditer(rf"{_STRING}|{re.escape(token)}", text)
        offset = next(match.start() for match in matches if match[0] == token)
        raise InputError(
            f"{source}, {_position(text, offset)}: {token[:40]} is not a finite number. Replace it with one."
        ) from None
    except ValueError:
        raise InputError(f"{source} holds a number with thousands of digits. Shorten it.") from None


def read_toml(path: PathLike) -> dict[str, Json]:
    """The table in a TOML file, in any Unicode encoding."""
    path = as_path(path)
    text, _ = decode(read_bytes(path, limits.MAX_TOML_BYTES), str(path))
    # The parser takes time and memory quadratic in the number of parts of a dotted key.
    levels = limits.MAX_NESTING + 1
    document: dict[str, Json] = {}
    try:
        if not _LONG_TOML_KEY.search(text):
            document = tomllib.loads(text)
            levels = nesting(document)
    except RecursionError:
        pass
    except ValueError as error:
        raise InputError(
            f"{path} is not valid TOML: {str(error)[:200]}. Correct it there: a matrix is written "
            'A = [[0, 1.5], [0, 0]], and a name in straight quotes, "like this".'
        ) from None
    limits.require_nesting(levels, str(path))
    return document


def nesting(value: object) -> int:
    """How many levels of lists and mappings ``value`` has, counting no further than just past the limit."""
    levels = 0
    layer: list[object] = [value]
    while levels <= limits.MAX_NESTING:
        containers = {id(item): item for item in layer if isinstance(item, list | tuple | dict)}
        if not containers:
            break
        levels += 1
        layer = [
            item
            for container in containers.values()
            for item in (container.values() if isinstance(container, dict) else container)
            if type(item) is not float
        ]
    return levels


def _bracket_depth(text: str) -> int:
    brackets = _STRING_OR_REST.sub("", text).encode("utf-8", "replace").translate(None, _NOT_BRACKETS)
    codes = np.frombuffer(brackets, np.uint8)
    steps = np.where((codes == ord("[")) | (codes == ord("{")), np.int8(1), np.int8(-1))
    # Eight bits are enough: the depth passes the limit long before it wraps round.
    return int(np.cumsum(steps, dtype=np.int8).max(initial=0))


def _unique(pairs: list[tuple[str, Json]]) -> dict[str, Json]:
    mapping = dict(pairs)
    if len(mapping) < len(pairs):
        raise _Refused("key", Counter(key for key, _ in pairs).most_common(1)[0][0])
    return mapping


def _finite(token: str) -> float:
    number = float(token)
    if not math.isfinite(number):
        raise _Refused("number", token)
    return number


def _repeated_key(text: str, key: str) -> int:
    """The offset at which ``key`` first appears for a second time in one object."""
    seen: list[bool] = []
    for match in re.finditer(rf"({_STRING})(\s*+:)?|[{{}}]", text):
        if match[0] == "{":
            seen.append(False)
        elif match[0] == "}":
            seen.pop()
        elif match[2] and json.loads(match[1]) == key:
            if seen[-1]:
                return match.start()
            seen[-1] = True
    return 0


def _position(text: str, offset: int) -> str:
    line, start = text.count("\n", 0, offset) + 1, text.rfind("\n", 0, offset)
    return f"line {line}, column {offset - start}"


def _json_advice(text: str, offset: int) -> str:
    found, before = text[offset : offset + 1], text[:offset].rstrip()[-1:]
    if not found:
        return "The file ends too early. Close its brackets, or copy it again."
    if found in "/#%":
        return 'JSON has no comments. Put remarks under the key "meta", or use a TOML file.'
    if found in "'“”‘’„":
        return 'Use straight double quotes, "like this".'
    if (found in "]}" and before == ",") or re.match(r",\s*[\]}]", text[offset : offset + 200]):
        return "Remove the comma before the closing bracket."
    if not found.isascii():
        return f"Retype the character {found!r} (U+{ord(found):04X}), which a word processor may have put in."
    return "Check the commas, quotes and brackets there. A matrix is written [[0, 1.5], [0, 0]]."
