"""Fetching and unpacking a scenario's OCI images, once for all its apps.

A run keeps them in one folder, and holds a lock on it. A folder that no one holds is a dead run's.
"""

import json
import platform
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from rpwa_plugin.errors import InputError, TestbedError
from rpwa_plugin.scenario.model import AppType, Image
from rpwa_plugin.system.linux import locked
from rpwa_plugin.system.processes import DIE_WITH_PARENT, run
from rpwa_plugin.testbed.machine import image_tools
from rpwa_plugin.workload.apps.image import FIRST_ID, IDS

HOME = Path("/var/cache/rpwa")  # on a disk, as images are large
_FETCH_S = 3600.0
_ON_LOOPBACK = re.compile(r"//(localhost|127(\.\d+){3}|\[::1\])(:\d+)?/")
_ARCHITECTURES = {"x86_64": "amd64", "aarch64": "arm64"}

Bundles = Mapping[str, Path]  # by type


def check_images(types: Mapping[str, AppType]) -> None:
    """Raise, before anything is started, if an image's file or a tool for it is missing."""
    for name, image in _images(types).items():
        if image.path and not image.path.exists():
            raise InputError(
                f"The image of {name!r} is missing: there is no {image.path}. "
                "Check the type's 'image'."
            )
        if cure := image_tools().cure:
            raise TestbedError(f"The type {name!r} has an image, which needs more tools. {cure}")


def _images(types: Mapping[str, AppType]) -> dict[str, Image]:
    services = {name: kind.service for name, kind in types.items() if kind.service}
    return {name: service.image for name, service in services.items() if service.image}


@contextmanager
def unpacked(types: Mapping[str, AppType], say: Callable[[str], None]) -> Iterator[Bundles]:
    """Call this in the machine's own network namespace, from which a registry can be reached."""
    clear_dead_runs()
    if not (images := _images(types)):
        yield {}
        return
    with ExitStack() as stack:
        try:
            HOME.mkdir(mode=0o700, parents=True, exist_ok=True)
            with locked(HOME):
                folder = Path(tempfile.mkdtemp(prefix="run-", dir=HOME))
                stack.enter_context(locked(folder))
        except OSError as error:
            raise TestbedError(
                f"Cannot unpack images in {HOME}: {error.strerror}. Mount a disk there."
            ) from None
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        bundles = {}
        for number, image in enumerate(dict.fromkeys(images.values())):
            say(f"Image: {image}")
            bundles[image] = _unpack(image, folder / str(number))
        yield {name: bundles[image] for name, image in images.items()}


def clear_dead_runs() -> None:
    if HOME.is_dir():
        with locked(HOME):  # or a folder could be seen between its making and its locking
            for folder in HOME.glob("run-*"):
                with suppress(BlockingIOError, FileNotFoundError), locked(folder, wait=False):
                    shutil.rmtree(folder, ignore_errors=True)


def _unpack(image: Image, folder: Path) -> Path:
    folder.mkdir()
    layout, bundle, source = folder / "layout", folder / "bundle", image
    if image.path:  # skopeo takes a colon in a path for its end
        source = Image(image.transport, folder / "source", image.reference)
        (folder / "source").symlink_to(image.path)
    # As for Docker, a registry on this machine need not speak TLS.
    plain = ["--src-tls-verify=false"] * bool(_ON_LOOPBACK.match(image.reference))
    ids = f"0:{FIRST_ID}:{IDS}"
    copy = ["skopeo", f"--tmpdir={folder}", "copy", "--quiet", "--remove-signatures", *plain]
    unpack = ["umoci", "unpack", f"--uid-map={ids}", f"--gid-map={ids}", f"--image={layout}:app"]
    try:
        run(*DIE_WITH_PARENT, *copy, source, f"oci:{layout}:app", patience_s=_FETCH_S)
        run(*DIE_WITH_PARENT, *unpack, bundle, patience_s=_FETCH_S)
    except TestbedError as error:
        said = str(error).partition("` failed: ")[2] or str(error)
        said = said.rpartition('msg="')[2].replace('\\"', "'").strip('". \n⨯')
        said = " ".join(said.replace(str(source), str(image)).split())[-400:]
        raise InputError(
            f"Cannot get the image {image}: {said}. Check the type's 'image'."
        ) from None
    shutil.rmtree(layout)
    about = json.loads((bundle / "config.json").read_text()).get("annotations", {})
    built_for = about.get("org.opencontainers.image.architecture")
    if built_for and (ours := _ARCHITECTURES.get(platform.machine(), built_for)) != built_for:
        raise InputError(f"The image {image} is for {built_for}. Give one for {ours}.")
    return bundle
