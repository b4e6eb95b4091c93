import pytest
from typer.testing import CliRunner

from rpwa_plugin.cli import app
from rpwa_plugin.cli.run import DEMO
from rpwa_plugin.errors import InputError


def rpwa(*words):
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False).stdout


@pytest.mark.parametrize(
    ("name", "content"), [("p.svg", b">warehouse<"), ("p.pdf", b"%PDF"), ("p.PNG", b"\x89PNG")]
)
def test_plot_takes_its_format_from_the_name(tmp_path, name, content):
    assert "cost 8" in rpwa("plan", DEMO, "--plot", tmp_path / name)
    assert content in (tmp_path / name).read_bytes()


def test_a_plot_is_replaced_only_with_force(tmp_path):
    (tmp_path / "p.svg").write_text("mine")
    with pytest.raises(InputError, match="--force"):
        rpwa("plan", DEMO, "--plot", tmp_path / "p.svg")
    assert (tmp_path / "p.svg").read_text() == "mine"
    rpwa("plan", DEMO, "--plot", tmp_path / "p.svg", "--force")
    assert b"<svg" in (tmp_path / "p.svg").read_bytes()


@pytest.mark.parametrize(
    ("plot", "output", "message"),
    [("p.doc", "p.json", ".svg, .pdf or"), ("p.svg", "p.svg", "both")],
)
def test_a_bad_plot_name_is_refused_before_planning(tmp_path, plot, output, message):
    with pytest.raises(InputError, match=message):
        rpwa("plan", DEMO, "--plot", tmp_path / plot, "-o", tmp_path / output)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(("name", "message"), [(".", "no summary.json"), ("x", "not a folder")])
def test_report_needs_a_folder_of_results(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        rpwa("report", tmp_path / name)


def test_report_hands_a_sweeps_folder_to_the_sweep(tmp_path):
    (tmp_path / "sweep.yaml").write_text(f"{{scenario: '{DEMO}', vary: {{cost.site: [1, 2]}}}}")
    rpwa("sweep", tmp_path / "sweep.yaml", "-o", tmp_path / "out")
    report = tmp_path / "out" / "report.html"
    report.unlink()
    assert rpwa("report", report.parent) == f"{report}\n"
    assert "<svg" in report.read_text(encoding="utf-8")
