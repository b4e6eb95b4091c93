import shutil
import subprocess
import sys

import pytest

from tests.rigs import ROOT, samples_of


@pytest.mark.root
def test_the_wheel_holds_all_that_the_demo_needs(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "rpwa_plugin", source / "rpwa_plugin")
    for name in ("pyproject.toml", "setup.py", "README.md"):
        shutil.copy(ROOT / name, source)
    pip = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
    subprocess.run([*pip, "install", "--no-deps", "--target", site, source], check=True)
    shutil.rmtree(source)

    options = {"cwd": tmp_path, "env": {"PYTHONPATH": str(site), "PATH": "/usr/bin:/bin"}}
    where = [sys.executable, "-c", "import rpwa_plugin; print(rpwa_plugin.__file__)"]
    assert subprocess.check_output(where, text=True, **options).startswith(str(site))
    words = ["run", "-o", "run", "--requests", "30", "--no-report"]
    subprocess.run([site / "bin/rpwa", *words], check=True, **options)
    assert [sample["outcome"] for sample in samples_of(tmp_path / "run")] == ["ok"] * 30
