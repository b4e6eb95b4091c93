"""Topologies from elsewhere. Each format's reader gives a Graph, and `graph.py` does the rest."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from rpwa_plugin.errors import InputError
from rpwa_plugin.scenario.findings import Findings
from rpwa_plugin.scenario.formats.graph import Graph, draft_of
from rpwa_plugin.scenario.formats.json_graphs import TOPOHUB_GROUPS, read_json, read_topohub
from rpwa_plugin.scenario.formats.mininet_scripts import read_script
from rpwa_plugin.scenario.formats.mininet_topos import BUILT_IN, read_built_in
from rpwa_plugin.scenario.formats.tables import read_table
from rpwa_plugin.scenario.formats.text_graphs import (
    is_sndlib_native,
    read_brite,
    read_gml,
    read_sndlib_native,
)
from rpwa_plugin.scenario.formats.xml_graphs import read_xml
from rpwa_plugin.scenario.topology import Draft
from rpwa_plugin.scenario.workbook import table_text

_FORMATS = (
    "GraphML, GEXF, GML, SNDlib, BRITE, MiniEdit, GeoJSON, the JSON of networkx, EdgeSimPy, "
    "iFogSim and YAFS, Mininet scripts (.py), and tables (CSV or .xlsx): links under "
    "'source,target,delay_ms', sites under 'name,lat,lon', or a delay matrix"
)


class ScenarioGivenError(InputError):
    """A scenario stands where a topology is expected."""


@dataclass(frozen=True)
class Source:
    """Where a topology comes from, under the keys of a scenario's `topology`."""

    file: Path | None = None
    mininet: str | None = None
    topohub: str | None = None

    @classmethod
    def from_argument(cls, text: str, mininet: str | None = None) -> "Source":
        """A file if there is one, else one of Mininet's own topologies or a key of TopoHub."""
        if not mininet and not os.path.lexists(text):
            if text.split(",")[0] in BUILT_IN:
                return cls(mininet=text)
            if "/" in text and text.split("/")[0] in TOPOHUB_GROUPS and not Path(text).suffix:
                return cls(topohub=text)
        return cls(Path(text), mininet)

    def read(self, findings: Findings) -> Draft:
        """The topology as written. A `.py` file is executed."""
        if self.file:
            return draft_of(_read_file(self.file, self.mininet, findings.about(self.file)))
        if self.mininet:
            return draft_of(read_built_in(self.mininet, findings.about(self.mininet)))
        return draft_of(read_topohub(self.topohub or "", findings.about(self.topohub)))


def _read_file(path: Path, mininet: str | None, findings: Findings) -> Graph:
    """The content tells the format, but only the name `.py` has a file executed."""
    text, findings = table_text(
        path, findings, "topology", lambda text: read_table(text, Findings())
    )
    if path.suffix.lower() == ".py":
        return read_script(text, path, mininet, findings)
    if mininet:
        raise InputError(f"'mininet' picks from a script (.py), which {path} is not. Remove it.")
    if len(set(re.findall(r'(?m)^ {0,4}"?(types|servers)"? *:', text))) == 2:
        raise ScenarioGivenError(f"{path} is a scenario, not a topology. rpwa reads {_FORMATS}.")
    start = text.lstrip()[:1]
    named_as_table = path.suffix.lower() in (".csv", ".tsv", ".xlsx")  # a title may be anything
    if named_as_table and (graph := read_table(text, findings)):
        return graph
    if start == "<":
        if graph := read_xml(text, findings):
            return graph
    elif start == "{":
        return read_json(text, findings)
    elif re.search(r"(?im)^[ \t]*Nodes: *\( *\d+ *\)", text):
        return read_brite(text, findings)
    elif is_sndlib_native(text):
        return read_sndlib_native(text, findings)
    elif re.search(r"(?i)\bgraph\s*\[", text):
        return read_gml(text, findings)
    elif not named_as_table and (graph := read_table(text, findings)):
        return graph
    problem = "is not a topology in a known format" if start else "is empty"
    raise InputError(f"{path} {problem}. rpwa reads {_FORMATS}.")
