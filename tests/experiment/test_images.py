"""OCI images, built here from BusyBox."""

import json
import os
import shutil
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
import yaml

from rpwa_plugin import InputError, Testbed
from rpwa_plugin.scenario import AppDown, Event
from rpwa_plugin.system import linux
from rpwa_plugin.testbed import images
from tests.experiment.test_own_apps import FETCH
from tests.rigs import ROOT, RPWA, rpwa, under_load, wait_for

pytestmark = pytest.mark.root

LOOK_AROUND = """
{ busybox id -u; busybox cat /proc/self/uid_map; pwd; echo "$USER $PORT $GREETING $RPWA_APP"
  echo mine >"$HOME/note" && busybox cat "$HOME/note"; } >/tmp/index.html
echo started >/dev/stdout; exec busybox httpd -f -p 80 -h /tmp
"""
AS_ROOT = """
{ busybox ls /made*; echo "$RPWA_APP" >"/made-$RPWA_APP"; busybox ls /made*
  busybox cat /proc/self/uid_map; busybox grep -E 'CapEff|NoNewPrivs' /proc/self/status
} >/www/index.html
exec busybox httpd -f -p 80
"""


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    path = tmp_path_factory.mktemp("image") / "site.tar"
    subprocess.run([ROOT / "topologies/apps/build-image", path], check=True)
    return path


def site(folder, image, *, twice=False, **keys):
    scenario = yaml.safe_load((ROOT / "topologies/apps/image.yaml").read_text())
    scenario["types"]["site"] |= {"image": image, **keys}
    if twice:  # too far apart for one app
        scenario["topology"]["links"][0]["delay"] = "40ms"
        scenario["demand"]["hub"] = {"site": 20}
    (path := folder / "image.yaml").write_text(yaml.safe_dump(scenario))
    return path


def page(testbed, ap):
    url = "http://{}:{}/".format(*testbed.service("site"))
    printed = testbed.client(ap).pexec([sys.executable, "-c", FETCH, url])
    return printed[0].split()


def test_an_image_from_an_archive_is_measured(archive, examples):
    shutil.copy(archive, examples)
    with Testbed(examples / "image.yaml", dilation=25) as testbed:
        results = testbed.bench(40)
        assert page(testbed, "mast") == ["Hello", "from", "the", "edge."]
        (bundle,) = testbed.parts.bundles.values()
    assert {sample.outcome for sample in results.samples} == {"ok"} and results.trusted
    assert results.apps[0].measured_cycles_per_request > 0 and not bundle.exists()


def test_an_image_from_a_registry_has_its_user_and_environment(archive, tmp_path):
    config = {"version": 0.1, "storage": {"inmemory": {}}, "http": {"addr": "127.0.0.1:5000"}}
    (tmp_path / "registry.yaml").write_text(yaml.safe_dump(config))
    name = "docker://127.0.0.1:5000/site:1"
    own = {"command": ["sh", "-c", LOOK_AROUND], "env": {"GREETING": "a;b"}}

    def listens():
        with suppress(OSError), socket.create_connection(("127.0.0.1", 5000)):
            return True

    with linux.fresh_network():
        subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
        with subprocess.Popen(["docker-registry", "serve", tmp_path / "registry.yaml"]) as registry:
            try:
                wait_for(listens)
                push = ["skopeo", "copy", "--dest-tls-verify=false", f"docker-archive:{archive}"]
                subprocess.run([*push, name], check=True)
                with Testbed(site(tmp_path, name, **own), dilation=5, logs=tmp_path) as testbed:
                    results, seen = testbed.bench(20), page(testbed, "mast")
                missing = rpwa("run", site(tmp_path, f"{name}0"), "-o", tmp_path / "run")
            finally:
                registry.kill()
    assert {sample.outcome for sample in results.samples} == {"ok"}
    assert seen == f"1000 0 {images.FIRST_ID} 65536 /www web 80 a;b site-1 mine".split()
    assert "started" in (tmp_path / "app1.log").read_text()
    assert missing.returncode == 2 and len(missing.stderr.splitlines()) == 2
    assert f"Cannot get the image {name}0" in missing.stderr and "unknown" in missing.stderr


def test_apps_share_an_image_but_not_their_writes_and_its_root_is_not_the_machines(
    archive, tmp_path
):
    layout = tmp_path / "layout"
    subprocess.run(["skopeo", "copy", f"docker-archive:{archive}", f"oci:{layout}:v1"], check=True)
    subprocess.run(["umoci", "config", f"--image={layout}:v1", "--config.user=0"], check=True)
    layout.rename(tmp_path / "a:b")
    path = site(tmp_path, "oci:a:b:v1", twice=True, command=["sh", "-c", AS_ROOT])
    with Testbed(path, dilation=2) as testbed:
        plan = testbed.deploy(testbed.plan("delay-aware"))
        pages = {app.name: page(testbed, app.site) for app in plan.apps}
        (bundle,) = testbed.parts.bundles.values()
        assert not list(bundle.glob("rootfs/made*"))
        (busy,) = (app.name for app in plan.apps if app.site == "mast")
        results = testbed.bench(duration_s=9, events=[Event(200, AppDown(busy))])
    assert len(pages) == 2
    for name, seen in pages.items():
        assert seen[:4] == [f"/made-{name}", "0", str(images.FIRST_ID), "65536"]
        assert seen[4:] == ["CapEff:", "00000000000400eb", "NoNewPrivs:", "1"]
    assert len(results.plans) > 1 and results.samples[-1].outcome == "ok"


def test_nothing_of_a_killed_run_is_left_once_the_next_has_started(archive, examples):
    shutil.copy(archive, examples)
    before = set(images.HOME.glob("run-*"))
    with under_load(examples / "image.yaml", examples / "run") as (process, traces):
        (folder,) = set(images.HOME.glob("run-*")) - before
        assert (folder / "0/bundle/rootfs/www/index.html").exists() and in_images()
        process.kill()
    assert traces.left_behind(cgroups=False) == []
    wait_for(lambda: not in_images())
    with Testbed(ROOT / "topologies/ring.yaml", dilation=1):
        assert not folder.exists()
    assert "rpwa" not in Path("/proc/self/mountinfo").read_text().replace(str(ROOT), "")


def in_images():
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            found += [process] * (str(images.FIRST_ID) in (process / "uid_map").read_text())
    return found


@pytest.mark.parametrize(
    ("content", "reason"), [(None, "is missing: there is no"), (b"text", "Cannot get the image")]
)
def test_a_missing_or_damaged_image_is_explained(tmp_path, content, reason):
    if content:
        (tmp_path / "site.tar").write_bytes(content)
    with (
        pytest.raises(InputError, match=f"{reason} .*{tmp_path}/site.tar"),
        Testbed(site(tmp_path, "docker-archive:site.tar")),
    ):
        pass


def test_a_missing_tool_is_named_by_the_run_and_by_doctor(archive, tmp_path):
    def without_umoci(*words):
        hide = f'mount --bind /dev/null {os.path.realpath(shutil.which("umoci"))} && exec "$@"'
        command = ["unshare", "--mount", "sh", "-c", hide, "sh", *RPWA, *words]
        return subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)

    done = without_umoci("run", site(tmp_path, f"docker-archive:{archive}"))
    assert done.returncode == 4 and done.stderr.endswith("Run `sudo apt-get install umoci`.\n")
    found = json.loads(without_umoci("doctor", "--json").stdout)
    assert found["ready"] and "install umoci" in found["optional"][0]["cure"]
