"""What differs between POSIX and Windows in a command line, and in starting a program."""

import os
import re
import shlex
import subprocess
from typing import Any

IS_WINDOWS = os.name == "nt"

_CREATE_NEW_PROCESS_GROUP = 0x200  # `subprocess` names it only on Windows


def quote(word: object) -> str:
    """Quote one word of a command that the user is to paste into this system's shell."""
    text = str(word)
    if not IS_WINDOWS:
        return shlex.quote(text)
    if re.fullmatch(r"[\w+=:./\\-]+", text):
        return text
    # list2cmdline adds quotes only for a space, but cmd needs them for a path such as R&D too.
    return subprocess.list2cmdline([f" {text}"]).replace(" ", "", 1)


def split(command: str) -> list[str]:
    """Split a command that the user has typed. On Windows, a backslash belongs to a path."""
    words = shlex.shlex(command, posix=True)
    words.whitespace_split, words.commenters, words.escape = True, "", "" if IS_WINDOWS else "\\"
    return list(words)


def own_process_group() -> dict[str, Any]:
    """Return the options of `Popen` that keep the terminal's Ctrl-C from the new process."""
    return {"creationflags": _CREATE_NEW_PROCESS_GROUP} if IS_WINDOWS else {"start_new_session": True}
