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


def test_doctor_knows_a_containers_private_cgroup_namespace():
    group = Path("/sys/fs/cgroup/container")
    (group.parent / "cgroup.subtree_control").write_text("+cpu")
    group.mkdir()
    inside = 'umount /sys/fs/cgroup && mount -t cgroup2 none /sys/fs/cgroup && exec "$@" doctor'
    enter = f'echo 0 >{group}/cgroup.procs && exec unshare --cgroup --mount "$@"'
    command = ["sh", "-c", enter, "sh", "sh", "-c", inside, "sh", *RPWA]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 4, done.stdout + done.stderr
    assert "a container's own group" in done.stdout and "--cgroupns=host" in done.stdout
    assert (group / "cgroup.type").read_text() == "domain\n"
    group.rmdir()
