import json

import pytest

from rpwa_plugin.errors import InputError
from rpwa_plugin.planning import plan_json, read_plan
from tests.planning.test_verify import PLAN


def test_a_plan_comes_back_as_it_was(tmp_path):
    (tmp_path / "p.json").write_text(plan_json(PLAN))
    assert read_plan(tmp_path / "p.json") == PLAN


def test_notes_are_optional_and_unknown_keys_are_ignored(tmp_path):
    document = json.loads(plan_json(PLAN)) | {"author": "me"}
    del document["notes"]
    (tmp_path / "p.json").write_text(json.dumps(document))
    assert read_plan(tmp_path / "p.json") == PLAN


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        ("{", "", "not valid JSON.*line 2"),
        ('"version": 1', '"version": 2', "has version 2"),
        ('"cost": 4', '"cost": NaN', "NaN is not a finite number"),
        ('"cost": 4', '"cost": 1e999', "1e999 is not a finite number"),
        ('"cost"', '"price"', "cost: field required"),
        ("1.7", '"fast"', r"apps\[0\]\.cpu_ghz: input should be a valid number"),
    ],
)
def test_a_bad_file_is_named_with_the_place(tmp_path, old, new, reason):
    (tmp_path / "p.json").write_text(plan_json(PLAN).replace(old, new, 1))
    with pytest.raises(InputError, match=rf"p\.json.*{reason}"):
        read_plan(tmp_path / "p.json")


def test_a_missing_file(tmp_path):
    with pytest.raises(InputError, match=r"Cannot read .*No such file"):
        read_plan(tmp_path / "p.json")
