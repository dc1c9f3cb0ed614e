"""Units, and the names that carry them."""

import math
import re

_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}
_PREFIX_WORDS = {"": 1.0, "milli": 1e-3, "micro": 1e-6, "nano": 1e-9, "pico": 1e-12}


def _with_prefixes(symbols: str, words: str) -> dict[str, float]:
    short = {p + name: size for p, size in _PREFIXES.items() for name in symbols.split()}
    return short | {p + name: size for p, size in _PREFIX_WORDS.items() for name in words.split()}


_SECONDS = _with_prefixes("s sec secs", "second seconds") | {"millis": 1e-3, "micros": 1e-6}
_SECONDS |= dict.fromkeys(("min", "minute", "minutes"), 60.0)
_SECONDS |= dict.fromkeys(("h", "hour", "hours"), 3600.0)
_RADIANS = _with_prefixes("rad rads", "radian radians")
_RADIANS |= dict.fromkeys(("deg", "degs", "degree", "degrees", "°", "º"), math.pi / 180)
_RADIANS |= dict.fromkeys(("cy", "cyc", "cycle", "cycles", "turn", "turns", "rev"), math.tau)
_COUNTS = {"#", "index", "idx", "n", "i", "k", "no", "nr", "sample", "samples", "sequence", "point"}
_COUNTS |= {"points", "row", "count", "sample number", "sample index", "sample no", "sample #"}
_OTHERS = {"hz", "khz", "mhz", "ghz", "a.u.", "au", "arb", "counts", "%", "db", "dbm", "-"}
_OTHERS |= set(_with_prefixes("v a w", "volt volts ampere watt watts"))


def plain(text: str) -> str:
    """`text` in one case and one spelling of micro, without enclosing brackets."""
    text = re.sub(r"^[(\[](.*)[)\]]$", r"\1", text.strip())
    return " ".join(text.casefold().replace("μ", "u").split())


def seconds(unit: str) -> float | None:
    """The seconds in one `unit`, if it is a unit of time."""
    return _SECONDS.get(plain(unit))


def hertz(unit: str) -> float | None:
    """The Hz in one `unit`, if it is a unit of sampling rate."""
    match = re.fullmatch(r"([kKmMGg]?)(?i:hz|sps|(?:s|sa|samples?)/s(?:ec|econd)?)|1/s", unit)
    sizes = {"k": 1e3, "K": 1e3, "m": 1e-3, "M": 1e6, "G": 1e9, "g": 1e9}
    return sizes.get(match[1], 1.0) if match else None


def radians(unit: str) -> float | None:
    """The rad in one `unit`, if it is a unit of angle."""
    return _RADIANS.get(plain(unit))


def is_count(text: str) -> bool:
    """Whether a name or unit says that a column numbers the samples."""
    return plain(text).replace("_", " ").rstrip(".") in _COUNTS


def is_unit(text: str) -> bool:
    """Whether `text` is a unit that we know."""
    key = plain(text)
    return key in _SECONDS or key in _RADIANS or key in _OTHERS


def is_time_name(name: str) -> bool:
    """Whether a column of this name holds the time."""
    words = re.sub(r"[\W_]+", " ", plain(name)).strip()
    pattern = (
        r"(elapsed |relative |rel |sample )?(time ?\w*|zeit|temps|tiempo|tempo)( \w+)*|elapsed"
    )
    return words in ("t", "x value", "x axis") or bool(re.fullmatch(pattern, words))


def split_label(label: str) -> tuple[str, str]:
    """A column's name and unit, from "Phase (rad)", "t [ms]", "t/ms", "time_us" or "t in s"."""
    label = label.translate(_FULL_WIDTH)
    if match := re.fullmatch(r"(.*?)\s*[(\[]\s*([^()\[\]]*?)\s*[)\]]", label):
        return match[1] or label, match[2]
    match = re.fullmatch(r"(.+?)(?:\s+in\s+|\s*[/_,\s]\s*)([^\s/_,]+)", label)
    if match and is_unit(match[2]) and plain(match[2]) not in ("a", "w", "h", "-", "min"):
        return match[1], match[2]
    if is_time_name(label) or re.match(r"(?i)t[\W_]", label):  # a unit missed here would pass for s
        words = re.findall(r"[^\W\d_]+", re.sub(r"(?i)^time(stamp)?", "t ", label))[1:]
        if unit := next((word for word in words if seconds(word)), ""):
            return re.sub(rf"[\W_]*{unit}\W*$", "", label), unit
    return label, label if (len(label) > 1 and is_unit(label)) or label == "s" else ""
