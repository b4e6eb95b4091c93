"""Users' names for switches, types and servers: any one line of text."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Mapping

from rpwa_plugin.scenario.findings import MAX_NAME_LENGTH
from rpwa_plugin.wording import listing

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")


def parse_name(text: str) -> str:
    """The name without spaces around it. Raises ValueError if it cannot be one."""
    name = unicodedata.normalize("NFC", text).strip()
    if not name:
        raise ValueError("the name is empty.")
    if len(name) > MAX_NAME_LENGTH:
        raise ValueError(f"the name is longer than {MAX_NAME_LENGTH} characters. Shorten it.")
    if _CONTROL.search(name):
        raise ValueError(f"the name {name!r} holds a control character. Remove it.")
    return name


def name_from_label(label: str) -> str:
    """The nearest valid name to a label in a topology file, or an empty string."""
    words = _CONTROL.sub(" ", unicodedata.normalize("NFC", label)).split()
    return " ".join(words)[: MAX_NAME_LENGTH // 2].strip()


def plain_id(text: str) -> str:
    """`7` for `7.0`, as programs that keep every number as a float write it."""
    return text[:-2] if re.fullmatch(r"\d+\.0", text) else text


class Choices(dict[str, None]):
    """Names in order, with a sentence for each name that exists but may not be chosen."""

    def __init__(self, names: Iterable[str], why_not: Mapping[str, str]) -> None:
        super().__init__(dict.fromkeys(names))
        self.why_not = why_not


def nearest(name: str, known: Iterable[str]) -> str | None:
    """The known name that a misspelt one may have been meant for."""
    by_folded = {each.casefold(): each for each in known}
    found = difflib.get_close_matches(name.casefold(), by_folded, n=1)
    return by_folded[found[0]] if found else None


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence with the known name nearest to a misspelt one, else with the choices."""
    if isinstance(known, Choices) and name in known.why_not:
        return known.why_not[name]
    by_folded = {each.casefold(): each for each in known}
    if (meant := nearest(name, by_folded.values())) is not None:
        return f"Did you mean {meant!r}?"
    return (
        f"Choose from: {listing(by_folded.values(), most=14)}." if by_folded else "There are none."
    )
