"""The main job on a stock kernel. Only scripts/stock-kernel runs this file."""

import subprocess
from pathlib import Path

from rpwa_plugin.planning import read_plan
from tests.rigs import RPWA, ring, samples_of, summary_of


def test_the_main_job_uses_the_kernels_own_back_ends(tmp_path):
    folder = Path("/run/out/run")
    scenario = ring(tmp_path, kind={"rate": 150})
    words = ["run", scenario, "-o", folder, "--requests", "120", "--dilation", "40", "--no-report"]
    subprocess.run([*RPWA, *words], check=True)

    backends = summary_of(folder)["backends"]
    assert (backends["delay"], backends["datapath"], backends["cgroup"]) == (
        "netem",
        "kernel",
        "v2",
    )
    assigned = {load.ap: load.app for load in read_plan(folder / "plan.json").assignments}
    assert len(set(assigned.values())) == 2
    samples = samples_of(folder)
    assert len(samples) == 120
    assert all((s["outcome"], s["app"]) == ("ok", assigned[s["ap"]]) for s in samples)
