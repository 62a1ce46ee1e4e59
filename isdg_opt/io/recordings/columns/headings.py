"""What a heading says: the signal's name, and its unit."""

from __future__ import annotations

import re
import unicodedata

CLOCKS = ("t", "time", "timestamp", "time_stamp", "datetime", "date_time", "tout")
TRIALS = ("trial", "trial_id", "trial_no", "trial_number", "trial_index")

TIME_UNITS = {
    name: ratio
    for names, ratio in (
        ("s sec secs second seconds", (1, 1)),
        ("ms msec msecs millis millisec millisecond milliseconds", (1, 10**3)),
        ("us μs usec μsec usecs micros microsec microsecond microseconds", (1, 10**6)),
        ("ns nsec nsecs nanos nanosec nanosecond nanoseconds", (1, 10**9)),
        ("min mins minute minutes", (60, 1)),
        ("h hr hour hours", (3600, 1)),
        ("d day days", (86400, 1)),
    )
    for name in names.split()
}
"""Each unit in seconds, as a fraction: dividing by 1000 is exact where multiplying by 0.001 is not."""

_OTHER_CLOCKS = ("elapsed", "elapsed_time", "time_elapsed", "sim_time", "simulation_time", "zeit", "x_value")
_LONGEST_HEADING = 300  # characters; longer text is a remark, and is not searched for a unit
_BRACKETED = re.compile(r"(?:\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)|\{([^{}]*)\})$")
# Without brackets, only these count as units: in x_m, the m may well stand for "measured".
_UNMISTAKABLE = (
    r"(?i:deg(?:rees?)?|m?rad|radians?|rpm|[mcuµμk]m)|°|dps|kmh|kph|mph|mps|[mk]?N[ ·*.]?[mc]?m|[mk]?N"
)
_PER_TIME = r"(?:(?:_per_|[_/])(?:s|sec|h)(?:\^?[2²])?)"
_SPELLED = (
    re.compile(rf"(?P<name>[^/]+?)(?: ?/ ?| in )\(?(?P<unit>(?:{_UNMISTAKABLE}|[mk]?[VA]|m){_PER_TIME}?)\)?"),
    re.compile(rf"(?P<name>.+?)(?:_in_|_+| )(?P<unit>(?:{_UNMISTAKABLE}){_PER_TIME}?|m{_PER_TIME})_?"),
    re.compile(rf"(?P<name>.+?)(?P<unit>°{_PER_TIME}?)"),
)
# R writes "rate (deg/s)" as rate..deg.s., and camel case has rateDegPerSec.
_DOTTED = re.compile(
    rf"(?P<name>.+?)\.\.(?P<unit>{_UNMISTAKABLE}|m)(?:\.(?P<per>s|sec|h)(?P<power>\.?2)?)?\."
)
_CAMEL = re.compile(
    r"(?P<name>.*?[a-z0-9])(?:In)?(?P<unit>Deg(?:rees?)?|Rad(?:ians?)?|Rpm|RPM|Dps|Mm|Cm|Nm)"
    r"(?:(?:Per|P)?(?P<per>S|Sec|s)(?P<power>2)?)?"
)
_WORD = re.compile(r"[^\W\d_]+|\d+")
_HUMP = re.compile(r"(?<=[a-z])(?=[A-Z])")
_JOINED_UNIT = re.compile(r"(time|timestamp)(ms|us|ns|sec)")


def fold(name: str) -> str:
    """A name without letter case, a leading comment sign, or the difference between space and ``_``."""
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFKC", name).casefold().lstrip("#% ").strip())


def split_bracket(heading: str) -> tuple[str, str]:
    """``angle [rad]`` as its name and what its closing brackets hold."""
    match = _BRACKETED.search(heading) if len(heading) < _LONGEST_HEADING else None
    if not match or not match.start():
        return heading, ""
    return heading[: match.start()].strip(), match[match.lastindex or 0].strip()


def split_unit(heading: str) -> tuple[str, str]:
    """A signal's name and unit, from ``angle [deg]``, ``angle/deg``, ``angleDeg`` or ``rate_deg_s``."""
    for form in _SPELLED if len(heading) < _LONGEST_HEADING else ():
        if match := form.fullmatch(heading):
            return match["name"].strip(), re.sub("_per_|_", "/", match["unit"])
    for form in (_DOTTED, _CAMEL) if len(heading) < _LONGEST_HEADING else ():
        if match := form.fullmatch(heading):
            unit = match["unit"].lower() if form is _CAMEL and match["unit"] != "Nm" else match["unit"]
            per = f"/{match['per'].lower()}{'^2' * bool(match['power'])}" if match["per"] else ""
            return match["name"], unit + per
    name, unit = split_bracket(heading)
    is_index = re.fullmatch(r"[0-9:, ]+", unit)
    return (heading, "") if is_index else (name.removesuffix(" in").rstrip("/ "), unit.removeprefix("in "))


def split_time_unit(heading: str) -> tuple[str, str]:
    """A clock's folded name and unit: ``t [ms]``, ``t/ms``, ``Time_ms_``, ``timeMs``, ``Time in ms``."""
    name, unit = split_bracket(unicodedata.normalize("NFKC", heading))
    if unit:
        return "_".join(_words(name)), fold(unit).removeprefix("in_")
    for words in (_words(name), _words(_HUMP.sub(" ", name))):
        if words and words[-1] in TIME_UNITS and (len(words) > 1 or words[0] in ("millis", "micros", "ms")):
            return "_".join(words[:-1]).removesuffix("_in"), words[-1]
    joined = _JOINED_UNIT.fullmatch(fold(name))
    return (joined[1], joined[2]) if joined else ("_".join(_words(_HUMP.sub(" ", name))), "")


def names_a_clock(heading: str) -> bool:
    """Whether a heading is a word for time, with or without a unit. ``T_min`` is rather a temperature."""
    name, unit = split_time_unit(heading)
    coarse = TIME_UNITS.get(unit, (1, 1))[0] > 1 and "_" in heading
    return (name in (*CLOCKS, *_OTHER_CLOCKS) and not (name == "t" and coarse)) or (not name and bool(unit))


def path_ends(name: str) -> list[str]:
    """The folded endings of a path: ``robot/x`` and ``x`` for ``/lab/robot/x``, and ``x`` for ``field.x``."""
    marks = re.finditer(r"[/.:]", name) if len(name) < _LONGEST_HEADING else ()
    return [fold(name[mark.end() :]) for mark in marks]


def _words(name: str) -> list[str]:
    return _WORD.findall(name.casefold())
