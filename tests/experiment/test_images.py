"""OCI images, built here from BusyBox."""

import gzip
import json
import os
import shutil
import socket
import struct
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
import yaml

from rpwa_plugin import InputError, Testbed, TestbedError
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
AS_UNDER_DOCKER = """
{ busybox id; echo "$HOME"; busybox cat "$HOME/settings" /etc/hostname; echo "$HOSTNAME"
  busybox stat -c %u:%g /owned; busybox awk '{print $2}' /proc/self/uid_map; } >/data/index.html
busybox httpd -vv -f -p 80 -h /data 2>/tmp/asked &
until busybox grep -q crash /tmp/asked; do busybox sleep 0.2; done
printf '\\033[31mout of cheese\\033[0m\\n\\n'; echo '  at line 3' >&2; exit 3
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


def page(testbed, ap, path=""):
    url = "http://{}:{}/{}".format(*testbed.service("site"), path)
    printed = testbed.client(ap).pexec([sys.executable, "-c", FETCH, url])
    return printed[0].split()


def test_an_image_from_a_gzipped_archive_is_measured(archive, examples):
    (examples / archive.name).write_bytes(gzip.compress(archive.read_bytes(), 1))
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
        assert seen[4:] == ["CapEff:", "00000000800405fb", "NoNewPrivs:", "1"]
    assert len(results.plans) > 1 and results.samples[-1].outcome == "ok"


def unusual_image(folder, script):
    """With zstd layers, high ids, a file capability, its own HOME, and users behind a link."""
    files = {
        "lists/etc/passwd": "web:x:1000680000:70000::/home/web:/bin/sh",
        "etc/group": "staff:x:70000:\nlab:x:4294967294:web",
        "config/settings": "mine",
        "owned": "",
    }
    for name, text in files.items():
        (folder / "root" / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / "root" / name).write_text(f"{text}\n")
    (folder / "root/etc/passwd").symlink_to("/lists/etc/passwd")
    os.chown(folder / "root/owned", 197609, 197121)
    binary = shutil.copy(shutil.which("busybox"), folder / "root")
    bind_service = struct.pack("<5I", 0x2000001, 1 << 10, 0, 0, 0)  # as setcap's +ep writes it
    os.setxattr(binary, "security.capability", bind_service)
    options = ["user=web", "env=PATH=/", "env=HOME=/config", "volume=/data"]
    options += ["entrypoint=/busybox", "cmd=sh", "cmd=-c", f"cmd={script}"]
    for command in (
        ["umoci", "init", "--layout=plain"],
        ["umoci", "new", "--image=plain:1"],
        ["umoci", "insert", "--image=plain:1", "root", "/"],
        ["umoci", "config", "--image=plain:1", *(f"--config.{option}" for option in options)],
        ["skopeo", "copy", "--dest-compress-format=zstd", "oci:plain:1", "oci:zstd:1"],
    ):
        subprocess.run(command, cwd=folder, check=True)
    assert any(b"tar+zstd" in blob.read_bytes() for blob in folder.glob("zstd/blobs/*/*"))
    return site(folder, "oci:zstd:1")


def test_an_unusual_image_runs_as_under_docker_and_its_crash_is_told(tmp_path):
    said = []
    with Testbed(unusual_image(tmp_path, AS_UNDER_DOCKER), dilation=1) as testbed:
        testbed.parts.reporter.say = said.append
        testbed.deploy()
        seen = page(testbed, "mast")
        page(testbed, "mast", "crash")
        (container,) = testbed.parts.deployment.running()
        wait_for(lambda: not container.process.is_running())
        warnings = " ".join(testbed.bench(3).warnings)
    who = "uid=1000680000(web) gid=70000(staff) groups=4294967294(lab),70000(staff)"
    assert seen[:8] == f"{who} /config mine app1 app1 197609:197121".split()
    on_the_machine = [int(first) for first in seen[8:]]
    assert on_the_machine == [images.FIRST_ID - n * 65536 for n in range(5)]
    crash = "'site-1' stopped with status 3: out of cheese | at line 3. Its log"
    assert crash in warnings and sum(crash in line for line in said) == 1


def test_an_image_that_exits_at_once_is_named_with_its_last_words(tmp_path):
    path = unusual_image(tmp_path, "echo Set A_PASSWORD; exit 1")
    with (
        Testbed(path, dilation=1, logs=tmp_path / "logs") as testbed,
        pytest.raises(TestbedError, match="'site-1' stopped with status 1: Set A_PASSWORD"),
    ):
        testbed.deploy()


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
