import re
from dataclasses import replace
from pathlib import Path

import pytest

from rpwa_plugin.sweep.model import Design, Plot
from rpwa_plugin.sweep.plots import draw
from rpwa_plugin.sweep.report import is_sweep, write_sweep_report
from rpwa_plugin.sweep.table import Table, estimate
from tests.sweep.helpers import rows, sweep_file


def test_the_interval_is_students():
    found = estimate([{"cost": cost} for cost in (1, 2, 3, 4, 5)], "cost")
    assert (found.mean, found.margin) == (3, pytest.approx(2.776 * 2.5**0.5 / 5**0.5, rel=1e-3))
    assert str(found) == "3 ± 2"
    assert estimate([{"cost": 1}], "cost").margin is None
    assert estimate([{}], "cost") is None


def test_a_mean_is_marked_if_a_seed_is_missing_or_untrusted():
    assert str(estimate([{"cost": 8}, {"status": "no plan"}], "cost")) == "8 †"
    assert str(estimate([{"cost": 8, "trusted": False}], "cost")) == "8 †"
    assert str(estimate([{"cost": 8, "trusted": True}], "cost")) == "8"


def test_a_plot_has_means_and_intervals_at_their_values_and_a_gap_for_no_plan():
    costs = {"20ms": (4, 6), "5ms": (9, 9), "10ms": (None, None)}
    points = [
        {"deadline": x, "seed": str(seed), "cost": cost, "status": "optimal" if cost else "no plan"}
        for x, pair in costs.items()
        for seed, cost in enumerate(pair)
    ]
    design = Design("", "", False, {"deadline": tuple(costs), "seed": ("0", "1")}, ())
    table = Table(design, "", points, points)
    figure = draw(table, Plot("cost", "deadline"))
    (axes,) = figure.axes
    assert list(axes.lines[0].get_xdata()) == [5, 10, 20]
    assert list(axes.lines[0].get_ydata()) == pytest.approx([9, float("nan"), 5], nan_ok=True)
    ((bar,),) = (bars.get_segments() for bars in axes.collections)
    assert list(bar.ravel()) == pytest.approx([20, 5 - 12.706, 20, 5 + 12.706], rel=1e-4)
    assert axes.get_xlabel() == "deadline (ms)"
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["no value"]

    crowd = [{"deadline": str(number), "cost": 1} for number in range(30)]
    assert draw(replace(table, points=crowd), Plot("cost", None)) is None


def test_labels_stay_text_and_the_report_is_rebuilt_from_the_folder(rpwa):
    sweep_file(
        "title: <script>a</script>\ndescription: <script>b</script>\n"
        "set: {method: dbc}\n"
        "vary:\n"
        "  =2+2: {=1+1: {cost.site: 1}, <script>c</script>: {cost.site: 3}}\n"
        "  <script>: {$x^$: {}}\n"
        "plots: [{y: cost, y_label: <script>d</script>}]"
    )
    assert rpwa("sweep", "sweep.yaml", "-o", "out")[0] == 0
    assert [(row["'=2+2"], row["cost"]) for row in rows("out")] == [
        ("'=1+1", "7"),
        ("<script>c</script>", "9"),
    ]
    html = Path("out/report.html").read_text()
    assert "<script" not in html + Path("out/figures/cost.svg").read_text()
    assert all(f"&lt;script&gt;{letter}&lt;/script&gt;" in html for letter in "abcd")
    assert "<td>=1+1</td>" in html
    assert re.search(r"<text[^>]*>=1\+1</text>", html)

    Path("out").rename("moved")
    Path("moved/report.html").unlink()
    assert is_sweep("moved")
    assert not is_sweep(".")
    assert write_sweep_report("moved").read_text() == html


def test_a_folder_of_sweeps_gets_one_page(rpwa):
    Path("many").mkdir()
    for number in (10, 9):
        Path(f"many/fig{number}.yaml").write_text(
            f"scenario: ../base.yaml\nplots: [{{y: cost}}]\nvary: {{cost.site: [{number}]}}"
        )
    assert rpwa("sweep", "many", "-o", "out")[0] == 0
    html = Path("out/report.html").read_text()
    assert re.findall("<h2>(.*?)</h2>", html) == ["fig9", "fig10"]
    links = re.findall(r'<a href="([^#].*?)"', html)
    assert "fig10/figures/cost.pdf" in links
    assert all(Path("out", link).exists() for link in links)
    Path("out/report.html").unlink()
    assert rpwa("report", "out")[0] == 0
    assert Path("out/report.html").read_text() == html
