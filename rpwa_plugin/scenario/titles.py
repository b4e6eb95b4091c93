"""What a table's titles and comments say of its numbers: `per minute`, or `in thousands`."""

import re
from collections.abc import Iterable, Sequence

from rpwa_plugin.scenario.findings import Findings
from rpwa_plugin.scenario.names import folded
from rpwa_plugin.scenario.spreadsheet import Row

_SCALE = re.compile(
    r"(?i)\b(in |\()(thousand|million|billion)s\b|[(\[]\s*[x×'’]\s*[\d,.^]+\s*[)\]]"
    r"|\b([kmg]|kilo|mega|giga) ?(cycles|req(uests)?|rps)\b"
)
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800}  # by a period's first letter
_RATE = re.compile(
    r"(?:^\W*|\b(?:reqs?|requests?|calls|queries|frames|messages|tasks|jobs|arrivals|demand|load"
    r"|rates?|traffic)\b[ ,(\[]*)(?:per|each|every|an?|/) ?"
    r"(\d{0,4}) ?(s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|days?|weeks?)\b"
)
_PER_SECOND = re.compile(r"(\bper |/ ?)(s|sec|second)\b")
_LONGER = re.compile(r"(\b(per|pro|par|por) |/ ?)\d* ?(min|h[oer]|h\b|stunde|day)|hourly|daily")


def stated_period_s(notes: Sequence[Row], findings: Findings) -> int:
    """The seconds in which a rate's requests come. Where the notes leave a doubt, 1."""
    texts = [(row, _spelt_out(row.text)) for row in notes]
    stated = {
        max(1, int(count or 1)) * _SECONDS[unit[0]]: row
        for row, text in texts
        for count, unit in _RATE.findall(text)
    }
    per_second = any(_PER_SECOND.search(text) for _, text in texts)
    if len(stated) == 1 and 1 not in stated and not per_second:
        ((period_s, row),) = stated.items()
        message = f"as {row.text[:80]!r} says, the rates are divided by {period_s:,}"
        findings.warn(f"{message}, to give requests/s.", row.line)
        return period_s
    for row, text in texts:
        if _LONGER.search(text) and not _PER_SECOND.search(text):
            findings.warn(
                f"the rates are read as requests/s, in spite of {row.text[:80]!r}. "
                "If they are not, give one title such as 'Requests per minute'.",
                row.line,
            )
    return 1


def _spelt_out(text: str) -> str:
    short = {"rps": "req/s", "rpm": "req/min", "rph": "req/h"}
    return re.sub(r"\brp[smh]\b", lambda word: short[word[0]], folded(text.replace("_", " ")))


def warn_of_scale(notes: Iterable[Row], findings: Findings) -> None:
    """Of a title such as `In thousands`."""
    for row in notes:
        if _SCALE.search(row.text):
            message = "is not applied: the numbers are read as they stand. Write them in full."
            findings.warn(f"the scale in {row.text[:80]!r} {message}", row.line)
