"""GeoJSON's points, as a table of positions with a column for each property."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from rpwa_plugin.scenario.findings import Findings
from rpwa_plugin.scenario.globe import are_degrees
from rpwa_plugin.scenario.position_table import Layout
from rpwa_plugin.scenario.spreadsheet import Row
from rpwa_plugin.wording import listing

_MOST_PROPERTIES = 200  # OpenStreetMap's features have thousands between them, most of them rare


def is_geojson(document: Any) -> bool:
    kinds = ("FeatureCollection", "Feature", "MultiPoint", "Point")
    return isinstance(document, dict) and document.get("type") in kinds


def points_table(document: dict[str, Any], findings: Findings) -> tuple[Layout, list[Row]]:
    """The rows have no lines."""
    points = list(_points(document, findings))
    if not points:
        findings.stop(None, "there are no points. Give each place as a feature of type Point.")
    uses = Counter(key for _, properties in points for key in properties)
    keys = [key for key, _ in uses.most_common(_MOST_PROPERTIES)]
    rows = [
        Row([*(properties.get(key, "") for key in keys), *map(repr, position)], 0, is_data=True)
        for position, properties in points
    ]
    return Layout(",", Row([*keys, "lon", "lat"], 0), len(keys) + 1, len(keys)), rows


def _points(
    document: dict[str, Any], findings: Findings
) -> Iterator[tuple[tuple[float, float], dict[str, str]]]:
    features = document.get("features") if document["type"] == "FeatureCollection" else [document]
    others: Counter[str] = Counter()
    for number, feature in enumerate(features if isinstance(features, list) else [], 1):
        try:
            geometry = feature.get("geometry", feature) or {"type": "no geometry"}
            kind = geometry["type"]
            if kind not in ("Point", "MultiPoint"):
                others[str(kind)] += 1
                continue
            found = [geometry["coordinates"]] if kind == "Point" else geometry["coordinates"]
            positions = [(float(lon), float(lat)) for lon, lat, *_ in found]
            stated = (feature.get("properties") or {}).items()
        except (AttributeError, KeyError, TypeError, ValueError):
            findings.stop(None, f"feature {number} is not valid GeoJSON. Check its geometry.")
        properties = {key: str(value).strip() for key, value in stated if value is not None}
        if "id" in feature and not {"id", "name"} & set(map(str.lower, properties)):
            properties["id"] = str(feature["id"])
        for lon, lat in positions:
            if not are_degrees(lon, lat):
                findings.stop(
                    None,
                    f"feature {number} is at [{lon:g}, {lat:g}], which is not [longitude, "
                    "latitude] in degrees. Check the order, or export the file in WGS 84.",
                )
            yield (lon, lat), properties
    if others:
        shown = listing([f"{count} of {kind}" for kind, count in others.items()])
        findings.warn(f"only points are read, so these features are left out: {shown}.")
