"""Encodings, YAML syntax and limits."""

import pytest

from rpwa_plugin.errors import InputError
from rpwa_plugin.scenario import findings, load_scenario

ACCENTED = "{links: [{between: [São Paulo, Zürich], delay: 500µs}]}"


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_any_encoding_gives_the_same_scenario(load, write, scenario_text, encoding, line_end):
    data = scenario_text(topology=ACCENTED).replace("\n", line_end).encode(encoding)
    scenario = load_scenario(write("saved.yaml", data))
    assert scenario == load(topology=ACCENTED)
    guesses = ["line 1: not UTF-8, so read as Windows-1252" in w for w in scenario.warnings]
    assert guesses == ([True] if encoding == "cp1252" else [])


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        ("", "the file is empty"),
        ("hello", "not a scenario"),
        ("types: [a\nservers: b", "line 2: not valid YAML"),
        ("types:\n\ta: 1", "line 2: .*not tabs"),
        ("version:\u00a01\ntypes: a", "line 1: .*no-break space"),
        ("types: a\n---\ntypes: b", "line 3: a second document"),
        ("# é\ntypes: \x07", "line 2: remove the control character U.0007"),
        ("types: *a", "needs a complete &a"),
        ("types: &a [*a]", "needs a complete &a"),
        ("types: {[a]: 1}", "a key must be text"),
        ("types: {<<: a}", "'<<' takes an alias"),
        ("types: a\nservers: \0", "line 2: there is a NUL byte"),
        ("# São Tomé\n".encode() + b"types: \xe9", "line 2: .* in another encoding"),
        (b"types: \x81\x8d", "not text in a known encoding"),
        (b"PK\x03\x04", "a workbook or an archive"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(write, content, reason):
    with pytest.raises(InputError, match=reason):
        load_scenario(write("s.yaml", content))


def test_a_missing_file_and_a_folder(tmp_path):
    with pytest.raises(InputError, match="No such file"):
        load_scenario(tmp_path / "gone.yaml")
    with pytest.raises(InputError, match="Is a directory"):
        load_scenario(tmp_path)


def test_anchors_and_merges(load):
    types = load(
        types="""
        a: &base {deadline: 1ms, cycles_per_request: 1, min_cpu: 1GHz, max_cpu: 1GHz, rate: 1}
        b: {deadline: 2ms, <<: *base}"""
    ).types
    assert (types["b"].deadline_ms, types["b"].max_cpu_ghz) == (2, 1)


def test_a_python_tag_runs_nothing(refusal, tmp_path):
    message = refusal(cost=f"!!python/object/apply:os.mkdir ['{tmp_path}/made']")
    assert "expected keys with values" in message
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize("text", ["[" * 40 + "]" * 40, "[" * 100_000], ids=["40", "100000"])
def test_deep_nesting_is_refused(refusal, text):
    assert "nested deeper than 32 levels" in refusal(cost=text)


def test_aliases_that_multiply_are_refused(refusal):
    levels = [f"&a{n + 1} [{', '.join([f'*a{n}'] * 10)}]" for n in range(20)]
    assert "2,000,000 values" in refusal(cost=f"[&a0 x, {', '.join(levels)}]")


def test_a_huge_file_is_refused(tmp_path):
    with (tmp_path / "s.yaml").open("wb") as file:
        file.truncate(findings.MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="limit of 64 MiB"):
        load_scenario(tmp_path / "s.yaml")


def test_too_many_nodes_or_loads_are_refused(refusal):
    def line(count):
        return "{links: [" + ",".join(f"{{between: [{n}, {n + 1}]}}" for n in range(count)) + "]}"

    assert "limit of 10,000 nodes" in refusal(topology=line(findings.MAX_NODES))
    first = "t: &t {deadline: 1ms, cycles_per_request: 1, min_cpu: 1GHz, max_cpu: 1GHz}"
    types = f"{{{first}, {', '.join(f't{n}: *t' for n in range(500))}}}"
    assert "limit of 500,000 loads" in refusal(topology=line(1000), types=types)
