"""docs/scenario.md says what the reader does."""

import re

import pytest

from rpwa_plugin.errors import InputError
from rpwa_plugin.scenario import load_scenario, schema


@pytest.fixture
def page(pytestconfig):
    return (pytestconfig.rootpath / "docs" / "scenario.md").read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", page)


def test_the_example_loads_with_either_table(page, write):
    (example,) = blocks(page, "yaml")
    assert list(load_scenario(write("s.yaml", example)).demand_rps.values()) == [60, 120]
    path = write("s.yaml", example.replace("ap2: {vision: 120}", "d.csv"))
    long, wide = blocks(page, "csv")
    for table in (long, wide):
        write("d.csv", table)
        assert list(load_scenario(path).demand_rps.values()) == [30, 7.5]


def test_the_errors_shown_are_real(page, write, monkeypatch, tmp_path):
    (example,) = blocks(page, "yaml")
    write("s.yaml", example.replace("2ms", "2").replace("tile", "til").replace("60", "-60"))
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError) as caught:
        load_scenario("s.yaml")
    assert [f"error: {caught.value}\n"] == blocks(page, "text")


def test_every_key_is_listed(page):
    sections = [value for name, value in vars(schema).items() if name.endswith("Keys")]
    keys = {key for section in sections for key in section.model_fields}
    assert "deadline" in keys
    assert {key for key in keys if not re.search(rf"`{key}`|\b{key}: ", page)} == set()
