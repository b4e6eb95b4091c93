import math
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpwa_plugin.scenario import units


@pytest.mark.parametrize(
    ("parse", "text", "value"),
    [
        (units.parse_time_ms, "10 ms", 10),
        (units.parse_time_ms, "10\u00a0MS", 10),
        (units.parse_time_ms, "500\u00b5s", 0.5),
        (units.parse_time_ms, "500\u03bcs", 0.5),
        (units.parse_time_ms, ".5s", 500),
        (units.parse_time_ms, "1.5min", 90_000),
        (units.parse_cpu_ghz, "1900MHz", 1.9),
        (units.parse_bandwidth_mbps, "1 Gbit/s", 1000),
        (units.parse_bandwidth_mbps, "500kbps", 0.5),
        (units.parse_length_km, "1500m", 1.5),
        (units.parse_percent, "0.5 %", 0.5),
        (units.parse_amount, "2E+06", 2e6),
        (units.parse_amount, "2_000", 2000),
        (units.parse_count, "010", 10),
        (units.parse_number, "\u22123.7", -3.7),
    ],
)
def test_quantities_as_people_type_them(parse, text, value):
    assert parse(text) == value


@pytest.mark.parametrize(
    ("parse", "text", "reason"),
    [
        (units.parse_time_ms, "10", "has no unit"),
        (units.parse_time_ms, "10GHz", "is not a time"),
        (units.parse_time_ms, "1,5ms", "has a comma"),
        (units.parse_time_ms, "-1ms", "is negative"),
        (units.parse_bandwidth_mbps, "100MB/s", "is in bytes"),
        (units.parse_amount, "1e999", "too large"),
        (units.parse_amount, "inf", "is not a number"),
        (units.parse_count, "0", "1 or more"),
    ],
)
def test_a_refusal_quotes_the_text_and_gives_the_reason(parse, text, reason):
    with pytest.raises(ValueError, match=f"{re.escape(repr(text))}.*{reason}"):
        parse(text)


@given(st.decimals(0, 10**6, places=4))
def test_the_unit_does_not_change_the_float(number):
    assert units.parse_time_ms(f"{number * 1000}us") == units.parse_time_ms(f"{number}ms")
    assert units.parse_cpu_ghz(f"{number * 1000}MHz") == float(number)


@given(st.text("0123456789.,-+eE_ msµ٣²", max_size=10))
def test_any_text_is_a_time_or_is_refused_by_name(text):
    try:
        time_ms = units.parse_time_ms(text)
    except ValueError as error:
        assert str(error).startswith(repr(text))
    else:
        assert 0 <= time_ms < math.inf
