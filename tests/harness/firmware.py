"""Changed copies of the firmware."""

import shutil
from pathlib import Path

from hoplabel.folder.status import RUNTIME
from host_preprocess.provisioning.firmware import read_firmware


def changed_firmware(module="net/link.py", old="", new="\nCHANGED = 1\n", folder="changed"):
    """Write a copy in which one module has `new` in place of `old`, or else at its end."""
    shutil.copytree(RUNTIME, folder, ignore=shutil.ignore_patterns("__pycache__"), dirs_exist_ok=True)
    path = Path(folder, module)
    source = path.read_text()
    assert old in source
    path.write_text(source.replace(old, new, 1) if old else source + new)
    return read_firmware(Path(folder))
