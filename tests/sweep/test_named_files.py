"""The settings that name a file: `app` and `plan`."""

from pathlib import Path

import pytest

from rpwa_plugin.sweep.point_process import run_command
from rpwa_plugin.sweep.points import expand
from rpwa_plugin.sweep.sweep_file import read_sweep
from tests.sweep.helpers import ROOT, rows, sweep_file


def tasks(path):
    return [point.task for point in expand(read_sweep(path))[0]]


def test_apps_travel_with_their_points_and_tell_them_apart():
    Path("mine.py").write_text("# first")
    text = "mode: run\nvary:\n  how: {ours: {}, theirs: {app: [mine.py, ryu.app.ofctl_rest], "
    file = sweep_file(text + "forwarding: app, observe_links: yes}}")
    ours, theirs = tasks(file)
    assert not ours.files and theirs.files["mine.py"].content == b"# first"
    wanted = {"--app=mine.py", "--app=ryu.app.ofctl_rest", "--forwarding=app", "--observe-links"}
    assert set(run_command(theirs, Path())) - set(run_command(ours, Path())) == wanted
    Path("mine.py").write_text("# second")
    assert [a.key == b.key for a, b in zip(tasks(file), (ours, theirs), strict=True)] == [1, 0]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("mode: run\nvary: {app: [none.py]}", "none.py"),
        ("mode: run\nvary: {forwarding: [rpwa, app]}", "Add the setting 'app'"),
        ("mode: run\nvary: {forwarding: [ap]}", "'app'"),
        ("vary: {app: [ryu.app.ofctl_rest]}", "only with 'mode: run'"),
        ("vary: {plan: [base.yaml]}", "base.yaml"),
    ],
)
def test_a_wrong_one_stops_the_sweep_with_its_line(rpwa, text, words):
    status, _, errors = rpwa("sweep", sweep_file(text), "-o", "out")
    assert status == 2 and "sweep.yaml, line" in errors and words in errors


def test_a_given_plan_is_judged_at_each_point(rpwa):
    rpwa("plan", "base.yaml", "-o", "mine.json")
    text = "mode: simulate\nset: {plan: mine.json}\nvary: {topology.links.*.delay: [1ms, 9ms]}"
    assert rpwa("sweep", sweep_file(text), "-o", "out")[0] == 0
    near, far = rows("out")
    # Half of the load crosses two links, there and back.
    assert float(far["predicted_ms"]) - float(near["predicted_ms"]) == pytest.approx(8 * 4 / 2)
    assert (near["long_run_verdict"], far["long_run_verdict"]) == ("met", "missed")
    assert far["message"] and not near["message"]


@pytest.mark.root
def test_the_example_compares_two_routings(rpwa):
    text = (ROOT / "topologies/sweeps/routing.yaml").read_text()
    text = text.replace("../../", f"{ROOT}/").replace("../", f"{ROOT}/topologies/")
    text = text.replace("2ms, 6ms, ", "").replace("requests: 400", "requests: 40")
    Path("sweep.yaml").write_text(text)
    assert rpwa("sweep", "sweep.yaml", "-o", "out")[0] == 0
    ours, theirs = (float(row["predicted_ms"]) for row in rows("out"))
    assert theirs - ours == pytest.approx(2 * (10 - 4) / 3, rel=0.1)  # a third comes from town
