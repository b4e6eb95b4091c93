"""Users' names for switches, types and servers: any one line of text."""

import difflib
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping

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


class Names:
    """Known names, found in any letter case that fits only one. Unknown where errors hide them."""

    def __init__(self, names: Collection[str] | None) -> None:
        self.names = names
        self._by_folded: dict[str, list[str]] = {}
        for name in names or ():
            self._by_folded.setdefault(folded(name), []).append(name)

    def find(self, text: str) -> str | None:
        if self.names is None or text in self.names:
            return text
        alike = self._by_folded.get(folded(text), [])
        return alike[0] if len(alike) == 1 else None

    def has(self, text: str) -> bool:
        return self.names is not None and self.find(text) is not None

    def complaint(self, text: str, what: str) -> str:
        if not text:
            return f"the cell for {what} is empty. Fill it in."
        if alike := self._by_folded.get(folded(text)):
            return f"{text!r} could be any of {listing(alike, most=8)}. Match the letter case."
        return f"{text!r} is not {what}. {suggestion(text, self.names or ())}"


def look_alikes(names: Iterable[str]) -> list[str]:
    """The pairs that differ only in accents, a final mark, or characters that cannot be seen."""
    first: dict[str, str] = {}
    pairs = []
    for name in names:
        letters = unicodedata.normalize("NFKD", name.rstrip(".,;:"))
        plain = re.sub("[\u0300-\u036f\u00ad\u200b-\u200f\u2060\ufeff]", "", letters)
        if (other := first.setdefault(plain.casefold(), name)) != name:
            pairs.append(f"{other!r} and {name!r}")
    return pairs


def folded(name: str) -> str:
    return " ".join(name.casefold().split())
