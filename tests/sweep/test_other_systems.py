"""All that needs no root works without what only Linux has."""

import json
import subprocess
from pathlib import Path

import pytest

from tests.sweep.helpers import BASE, ROOT, as_on, python, rows, sweep_file

AWKWARD = BASE.replace("vision", "'Łódź: 1'").replace("ap2", "São")


@pytest.fixture
def on(tmp_path):
    """Run Python as on another system, and give (exit status, output, errors)."""

    def on(system, *words):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "errors": "replace"}
        with python(*words, variables=as_on(system, tmp_path), **pipes) as process:
            out, errors = process.communicate()
        return process.returncode, out, errors

    return on


@pytest.fixture
def succeeds(on):
    def succeeds(*words, system="windows"):
        status, out, errors = on(system, "-m", "rpwa_plugin", *words)
        assert (status, "Traceback" in errors) == (0, False), errors
        return out

    return succeeds


@pytest.mark.parametrize(
    "code",
    [
        "import mininet.topo",
        "import os; os.geteuid",
        "import signal; signal.SIGKILL",
        "import os, select; select.select([os.pipe()[0]], [], [], 0)",
        "open('a:b', 'w')",
        "open('a', 'w').write(chr(321))",
        "import subprocess, sys; subprocess.run([sys.executable, '-c', 'import pwd'], check=True)",
    ],
)
def test_the_pretence_holds(on, code):
    status, _, errors = on("windows", "-c", code)
    assert (status, "Error in sitecustomize" in errors) == (1, False)


def test_plan_and_verify(succeeds):
    Path("base.yaml").write_text(AWKWARD, encoding="utf-8")
    assert "cost 8" in succeeds("plan", "base.yaml", "-o", "plan.json", "--plot", "plan.svg")
    assert "Łódź" in Path("plan.svg").read_text(encoding="utf-8")
    succeeds("verify", "base.yaml", "plan.json")


@pytest.mark.parametrize(
    "topology",
    [
        "tree,depth=2",
        ROOT / "topologies/formats/metro.py",
        ROOT / "topologies/formats/iberia.graphml",
        "sndlib/polska",
    ],
    ids=["built-in", "script", "graphml", "topohub"],
)
def test_init_and_inspect(succeeds, rpwa, topology):
    succeeds("init", "new.yaml", "--topology", topology)
    seen = json.loads(succeeds("inspect", "new.yaml", "--json"))
    assert seen == json.loads(rpwa("inspect", "new.yaml", "--json")[1])


def test_importing_mininet_leaves_no_stand_in(on):
    code = "from rpwa_plugin.cli import app; app(['inspect', 'minimal'], standalone_mode=False); "
    code += "import select; assert not hasattr(select, 'poll'); import fcntl"
    assert on("windows", "-c", code)[2].splitlines()[-1].startswith("ModuleNotFoundError")


@pytest.mark.parametrize("system", ["windows", "macos"])
def test_a_sweep_of_plans_and_its_report(succeeds, system):
    Path("base.yaml").write_text(AWKWARD, encoding="utf-8")
    sweep_file(
        "title: Łódź\nplots: [{y: cost}]\nvary: {'a: ł': {'b: ł': {method: 'own.py:gated'}}}"
    )
    succeeds("sweep", "sweep.yaml", "-o", "out", "--check", system=system)
    assert [(row["a: ł"], row["cost"]) for row in rows("out")] == [("b: ł", "8")]
    page = Path("out/report.html").read_bytes()
    Path("out/report.html").unlink()
    succeeds("report", "out", system=system)
    assert Path("out/report.html").read_bytes() == page


def test_a_sweep_of_runs_says_what_to_do(on):
    sweep_file("mode: run\nvary: {seed: [1]}")
    status, _, errors = on("windows", "-m", "rpwa_plugin", "sweep", "sweep.yaml")
    assert (status, "WSL2" in errors, "Traceback" in errors) == (4, True, False)


def test_a_table_that_cannot_be_replaced_is_named(rpwa):
    """On Windows, that is one which a spreadsheet has open."""
    sweep_file("plots: []\nvary: {method: [dbc]}")
    rpwa("sweep", "sweep.yaml", "-o", "out")
    Path("out/results.csv").unlink()
    Path("out/results.csv").mkdir()
    status, _, errors = rpwa("sweep", "sweep.yaml", "-o", "out")
    assert (status, "Cannot replace out/results.csv" in errors) == (2, True)
