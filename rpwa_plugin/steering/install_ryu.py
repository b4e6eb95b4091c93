"""Installs Ryu 4.34 into this Python. It needs nothing of rpwa, and also runs as a script."""

import importlib.util
import subprocess
import sys
import tempfile
from pathlib import Path


def install_ryu() -> None:
    """Does nothing if it is there. Raises CalledProcessError."""
    if importlib.util.find_spec("ryu"):
        return
    print("Installing Ryu 4.34", file=sys.stderr)
    # Python imports from the current folder first, so work in an empty one.
    with tempfile.TemporaryDirectory() as scratch:

        def python(program: object, *words: object) -> None:
            command = [str(word) for word in (program, "-m", *words)]
            subprocess.run(command, cwd=scratch, stdout=sys.stderr, check=True)

        # Ryu builds only with a setuptools from before 2023, so that gets its own environment.
        builder, pip = (
            Path(scratch, "build/bin/python"),
            ("pip", "-q", "--disable-pip-version-check"),
        )
        python(sys.executable, "venv", builder.parents[1])
        python(builder, *pip, "install", "setuptools<68", "wheel<0.46", "pbr<7")
        python(builder, *pip, "wheel", "--no-build-isolation", "--no-deps", "-w", ".", "ryu==4.34")
        python(sys.executable, *pip, "install", Path(scratch, "ryu-4.34-py3-none-any.whl"))


if __name__ == "__main__":
    install_ryu()
