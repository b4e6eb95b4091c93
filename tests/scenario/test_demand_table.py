import csv
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rpwa_plugin.errors import InputError
from rpwa_plugin.scenario import load_scenario
from rpwa_plugin.scenario.demand_table import read_demand_table
from rpwa_plugin.scenario.findings import Findings

LOADS = {("São Paulo", "web"): 1.5, ("São Paulo", "video"): 20, ("NO", "web"): 3}
WIDE = "ap,web,video\nSão Paulo,1.5,20\nNO,3,\n"
LONG = "ap,type,rate\nSão Paulo,web,1.5\nSão Paulo,video,20\nNO,web,3\n"


def read_table(path, access_points=("São Paulo", "NO"), types=("web", "video")):
    findings = Findings()
    loads = read_demand_table(path, access_points, types, findings)
    findings.raise_errors()
    return loads, findings.warnings


@pytest.fixture
def read(write):
    return lambda content, *names: read_table(write("d.csv", content), *names)


SAVED = {
    "clean": lambda text: text,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "Unicode text": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "Windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "DOS": lambda text: text.encode("cp850"),
    "old Mac": lambda text: text.replace("\n", "\r").encode("mac-roman"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "quoted decimal commas": lambda text: text.replace("1.5", '"1,5"'),
    "sep line": lambda text: "sep=;\n" + text.replace(",", ";"),
    "upper case": str.upper,
    "blank rows": lambda text: "\n,,\n" + text.replace("\n", "\n\n , ,\n"),
    "title": lambda text: "Demand for web; May, 2026\nweb,,\n\n" + text,
    "spaces": lambda text: text.replace(",", " , "),
    "empty columns": lambda text: "".join(f",{row},,\n" for row in text.splitlines()),
    "comment": lambda text: text + "# from the survey, 2026\n",
    "other headings": lambda text: text.replace("ap,", "Access Point,").replace(
        "rate", "Rate (req/s)"
    ),
    "header again": lambda text: text + text.split("\n")[0],
}


@pytest.mark.parametrize("text", [WIDE, LONG], ids=["wide", "long"])
@pytest.mark.parametrize("how", SAVED)
def test_a_table_as_people_save_it(read, text, how):
    assert read(SAVED[how](text)) == (LOADS, [])


@pytest.mark.parametrize(
    ("name", "code_page"),
    [
        ("Łódź", "cp1250"),
        ("Москва", "cp1251"),
        ("İzmir", "cp1254"),
        ("東京", "cp932"),
        ("北京", "gbk"),
    ],
)
def test_the_names_tell_the_code_page(read, name, code_page):
    assert read(f"ap,web\n{name},1\n".encode(code_page), [name]) == ({(name, "web"): 1}, [])


@pytest.mark.parametrize(
    ("text", "rates"),
    [
        ("ap,web,video\nNO,1.234,5", [1.234, 5]),
        ("ap;web;video\nNO;1,234;5", [1.234, 5]),
        ("ap;web;video\nNO;1.234;0,5", [1234, 0.5]),
        ("ap;web;video\nNO;1.234;0.5", [1.234, 0.5]),
        ("ap;web;video\nNO;1,234;0.5", [1234, 0.5]),
        ('ap,web,video\nNO,"1,234","2,000.5"', [1234, 2000.5]),
        ("ap;web;video\nNO;1\u202f234,5;1'000", [1234.5, 1000]),
        ("ap;web;video\nNO;1.000.000;1,5E+02", [1e6, 150]),
    ],
)
def test_decimal_marks_and_thousands(read, text, rates):
    assert list(read(text)[0].values()) == rates


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("ap;web\nNO;1.234", "line 2: web at NO: '1.234' may have a thousands .* 1234 or 1.2340"),
        ('ap,web\nNO,"1,234"', "line 2: .*may have a thousands separator"),
        ("ap\tweb\nNO\t1,234", "line 2: .*may have a thousands separator"),
        ("ap,web\nNO,1,5", "line 2: there are more cells than headings"),
        ("ap;web\nNO;-1,5", "line 2: .*'-1,5' is negative"),
        ("ap,web\nNO,#DIV/0!", "line 2: .*is not a number"),
        ("ap,web\nNO,1\n\nno,2", "line 4: web at NO is repeated from line 2"),
        ("ap,web,web\nNO,1,2", "web at NO is repeated"),
        ("title\nap,web,vidoe\nNO,1,2", "line 2: 'vidoe' is not a type. Did you mean 'video'"),
        ("ap,web\nSao Paulo,1", "line 2: .*Did you mean 'São Paulo'"),
        ("ap,web\n,1", "line 2: the cell for an access point is empty"),
        ("ap,type,rate\nNO,web,", "line 2: web at NO: the cell is empty"),
        ("ap,type,rate per min\nNO,web,1", "line 1: the header lacks 'rate'"),
        ("NO,web,1\nNO,video,2", "there is no header"),
        ("", "there is no header"),
        ("ap,web\n", "there are no rows"),
        pytest.param('ap,web\nNO,"1' + "\n2" * 100_000, "line 2: .*quote left open", id="runaway"),
    ],
)
def test_a_mistake_is_named_with_its_line(read, text, reason):
    with pytest.raises(InputError, match=reason):
        read(text)


def test_letter_case_matters_only_where_it_tells_names_apart(read):
    assert read("ap,web\nab,1\nAB,2", ["ab", "AB"])[0] == {("ab", "web"): 1, ("AB", "web"): 2}
    with pytest.raises(InputError, match="'Ab' could be any of ab, AB"):
        read("ap,web\nAb,1", ["ab", "AB"])


def test_sums_remarks_and_row_numbers_are_ignored_aloud(read):
    loads, warnings = read(",ap,type,web,Total\n0,NO,urban,3,3\n1,Total,,3,3")
    assert loads == {("NO", "web"): 3}
    assert "columns are ignored: column 1, type, Total" in warnings[0]
    assert "line 3: 'Total' is ignored" in warnings[1]


def test_an_empty_cell_keeps_the_types_rate(load, write):
    write("d.csv", "ap,web\nap1,5\nap2,\ncore,0")
    assert load(demand="d.csv").demand_rps == {("ap1", "web"): 5, ("ap2", "web"): 60}


def test_the_two_example_tables_agree(examples):
    scenario = load_scenario(examples / "iberia.yaml")
    assert scenario.demand_rps["Málaga", "vision"] == 7.5
    long = read_table(examples / "demand-long.csv", scenario.access_points, scenario.types)
    assert long == (scenario.demand_rps, [])


ACCESS_POINTS = ["NO", "007", "a; touch x", "<b>", 'say "hi"', "a,b", "#1", "Total", "Łódź", "site"]
TYPES = ["web", "rate", "=x", "vidéo"]


@given(
    loads=st.dictionaries(
        st.tuples(st.sampled_from(ACCESS_POINTS), st.sampled_from(TYPES)),
        st.floats(0, 1e9),
        min_size=1,
    ),
    style=st.sampled_from([",.", ";,"]),
    encoding=st.sampled_from(["utf-8", "utf-16", "cp1250"]),
    wide=st.booleans(),
)
def test_a_written_table_reads_back_equal(tmp_path_factory, loads, style, encoding, wide):
    delimiter, mark = style
    cells = {load: repr(rate).replace(".", mark) for load, rate in loads.items()}
    rows = [["ap", "type", "rate"], *([*load, cell] for load, cell in cells.items())]
    if wide:
        rows = [["ap", *TYPES], *([a, *(cells.get((a, t)) for t in TYPES)] for a in ACCESS_POINTS)]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows(rows)
    path = tmp_path_factory.getbasetemp() / "written.csv"
    path.write_bytes(text.getvalue().encode(encoding))
    assert read_table(path, ACCESS_POINTS, TYPES) == (loads, [])
