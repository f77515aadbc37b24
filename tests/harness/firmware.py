"""Changed copies of the firmware."""

import shutil
from pathlib import Path

from hoplabel.folder.status import RUNTIME
from host_preprocess.provisioning.firmware import read_firmware

_FORWARDING = '        print("hoplabel: forwarding as node", node.id)\n'
_LATER = _FORWARDING + '        load("timers").Timer(node.timers, lambda: {}).start(3000)\n'
# For each fault: the module, its old and its new text, and a part of the cause that the host is to learn
FAULTS = {
    "raises while it loads": ("relay.py", "", "\n1 // 0\n", "ZeroDivisionError"),
    "raises later": ("board/main.py", _FORWARDING, _LATER.format("1 // 0"), "ZeroDivisionError"),
    "hangs while it loads": ("board/main.py", "", "\nwhile True:\n    pass\n", "it hung"),
    "hangs later": ("board/main.py", _FORWARDING, _LATER.format("any(False for _ in range(1 << 29))"), "it hung"),
    "runs out of memory": ("relay.py", "", "\nALL = []\nwhile True:\n    ALL = [ALL, bytes(16)]\n", ""),
    "cannot start its radio": ("drivers/udp.py", "self.stream.bind(places.pop(0))", "raise OSError(19)", "OSError"),
    "is deaf": (
        "drivers/udp.py",
        "        try:\n            if not",
        "        return None\n        try:\n            if not",
        "in time",
    ),
}


def changed_firmware(module="net/link.py", old="", new="\nCHANGED = 1\n", folder="changed"):
    """Write a copy in which one module has `new` in place of `old`, or else at its end."""
    shutil.copytree(RUNTIME, folder, ignore=shutil.ignore_patterns("__pycache__"), dirs_exist_ok=True)
    path = Path(folder, module)
    source = path.read_text()
    assert old in source
    path.write_text(source.replace(old, new, 1) if old else source + new)
    return read_firmware(Path(folder), read_firmware(RUNTIME))
