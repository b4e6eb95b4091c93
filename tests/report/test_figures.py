import re
from xml.etree import ElementTree

import matplotlib
import pytest

from rpwa_plugin.errors import InputError
from rpwa_plugin.report import page
from rpwa_plugin.report.figures import legend, log_scale, new_figure, save_figure, series

LABELS = [
    "<script>alert(1)</script>",
    "=1+1",
    "_hidden",
    r"$\nope$",
    "a & b -->",
    "東京",
    "url(#x)",
]


def draw():
    with new_figure(6, 3) as figure:
        axes = figure.subplots()
        lines = [axes.plot([1, 100], [i, i], **series(i))[0] for i in range(len(LABELS))]
        log_scale(axes, "x")
        legend(figure, zip(lines, LABELS, strict=True))
    return figure


def texts(svg):
    return [element.text for element in ElementTree.fromstring(svg).iterfind(".//{*}text")]


@pytest.mark.filterwarnings("error")
def test_labels_stay_text_whatever_the_users_settings_and_those_are_left_alone(tmp_path):
    with matplotlib.rc_context({"text.usetex": True}):
        before = dict(matplotlib.rcParams)
        svg = save_figure(draw(), tmp_path / "figures", "lines")
        assert dict(matplotlib.rcParams) == before
    assert {*LABELS, "1", "10", "100"} <= set(texts(svg))
    assert texts(page.inline_svg(svg, "lines", "Lines")) == texts(svg)
    assert (tmp_path / "figures/lines.svg").read_bytes() == svg
    assert b"/Type3" not in (tmp_path / "figures/lines.pdf").read_bytes()


def test_the_same_figure_gives_the_same_bytes(tmp_path):
    for name in "ab":
        save_figure(draw(), tmp_path, name)
    for kind in ("svg", "pdf"):
        assert (tmp_path / f"a.{kind}").read_bytes() == (tmp_path / f"b.{kind}").read_bytes()


def test_series_differ_without_their_colours():
    assert len({(series(i)["marker"], series(i)["linestyle"]) for i in range(40)}) == 40


def test_figures_on_one_page_keep_their_ids_apart(tmp_path):
    svg = save_figure(draw(), tmp_path, "a")
    html = page.page("Two", page.figure(svg, "a", "One"), page.figure(svg, "b", "Other"))
    ids = re.findall(r' id="([^"]+)"', html)
    used = re.findall(r'="(?:url\()?#([^")]+)', html)
    assert len(ids) == len(set(ids))
    assert used
    assert set(used) <= set(ids)


def test_a_page_escapes_text_everywhere():
    bad = '"><script>'
    html = page.page(
        bad,
        bad,
        page.section(bad, page.paragraph(bad), page.bullets([bad]), page.folded(bad, bad)),
        page.table([bad], [[bad]]),
        page.facts((bad, bad, bad)),
        page.link(bad, bad),
    )
    assert "<script" not in html
    assert html.count("&#34;&gt;&lt;script&gt;") == 14


def test_a_file_in_the_way_of_the_folder_is_named(tmp_path):
    (tmp_path / "figures").touch()
    with pytest.raises(InputError, match=r"Cannot make the folder .*figures"):
        save_figure(draw(), tmp_path / "figures", "a")
