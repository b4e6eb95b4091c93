"""The file for `mn --custom`. It is generated, because it must name this installation's Python."""

import hashlib
import os
import sys
from contextlib import suppress
from pathlib import Path

from rpwa_plugin.errors import InputError
from rpwa_plugin.files import write_atomically

# mn copies every top-level name into its own globals, and answers an exception with `mn -c`.
_TEMPLATE = '''\
"""Written by `rpwa mn-plugin`."""


def _rpwa_tests():
    import os
    import sys

    try:
        if sys.prefix != {prefix!r}:  # mn has built nothing yet, so it can start over
            os.execv({python!r}, [{python!r}, *sys.argv])
        from rpwa_plugin.cli.mn.hooks import install
    except (OSError, ImportError) as error:
        print(f"error: Cannot load rpwa: {{error}}. Run `rpwa mn-plugin` again.", file=sys.stderr)
        sys.exit(4)
    return install()


tests = _rpwa_tests()
del _rpwa_tests, __doc__
'''


def mn_plugin() -> None:
    """Print the path to give to `mn --custom`."""
    text = _TEMPLATE.format(prefix=sys.prefix, python=sys.executable)
    name = f"mn-{hashlib.sha256(text.encode()).hexdigest()[:8]}.py"
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    for folder in (Path(sys.prefix, "share", "rpwa"), cache / "rpwa"):
        with suppress(OSError, InputError):
            if not (folder / name).is_file():
                folder.mkdir(parents=True, exist_ok=True)
                write_atomically(folder / name, text)
            print(folder / name)
            return
    raise InputError(f"Cannot write to {cache / 'rpwa'}. Set XDG_CACHE_HOME to a writable folder.")
