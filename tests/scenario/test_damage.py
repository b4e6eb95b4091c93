"""However a file is damaged, it is read to a sound scenario or refused with a message."""

import re
import shutil

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rpwa_plugin.errors import InputError
from rpwa_plugin.scenario import load_scenario, scenario_yaml

PIECES = [
    *(bytes([byte]) for byte in b"[]{}()<>\"',;:#&*-\n\t\0\xff "),
    *(b"", b"null", b"0", b"-1", b"1e999", b"nan", b"[]", b"{}", b"true", b"\\ud800", b"Madrid"),
]
edits = st.lists(st.tuples(st.integers(0, 5000), st.sampled_from(PIECES)), min_size=1, max_size=3)


@pytest.mark.parametrize(
    "name",
    [
        *("iberia.yaml", "demand-wide.csv", "demand-long.csv", "lab.mn"),
        *("iberia.graphml", "iberia.gml", "iberia-sndlib.xml", "iberia-sndlib.txt"),
        *("iberia-links.csv", "iberia-matrix.csv", "iberia-sites.csv", "iberia-users.csv"),
        *("ifogsim.json", "yafs.json"),
    ],
)
def test_a_damaged_file_never_crashes_the_reader(examples, tmp_path, scenario_text, name):
    shutil.copytree(examples, tmp_path, dirs_exist_ok=True, copy_function=shutil.copyfile)
    path = tmp_path / "iberia.yaml"
    if name == "iberia-users.csv":
        users = f"{{file: {name}, rate: {{web: 1}}}}"
        path.write_text(scenario_text(topology="{file: iberia.gml}", users=users))
    elif name.startswith("demand"):
        path.write_bytes(path.read_bytes().replace(b"demand-wide.csv", name.encode()))
    elif name != path.name:
        path.write_text(scenario_text(topology=f"{{file: {name}}}"))
    tokens = re.findall(rb"(?s)[\w.]+|\s+|.", (examples / name).read_bytes())

    @settings(max_examples=150)
    @given(edits)
    def check(edits):
        damaged = list(tokens)
        for where, piece in edits:
            damaged[where % len(tokens)] = piece
        (tmp_path / name).write_bytes(b"".join(damaged))
        try:
            scenario = load_scenario(path)
        except InputError as error:
            assert str(tmp_path) in str(error)
        else:
            (tmp_path / "again.yaml").write_text(scenario_yaml(scenario), encoding="utf-8")
            assert load_scenario(tmp_path / "again.yaml") == scenario

    check()
