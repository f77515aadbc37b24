"""What a board keeps through restarts and new builds: files in a folder, used like a dict of bytes."""

import os


class Store:
    def __init__(self, home: str) -> None:
        """The folder lies beside the build's."""
        self._parent = home.rpartition("/")[0] or "."
        self._folder = self._parent + "/state"

    def __contains__(self, name: str) -> bool:
        return self.get(name) is not None

    def get(self, name: str) -> "bytes | None":
        try:
            with open(self._folder + "/" + name, "rb") as file:
                data: bytes = file.read()
        except OSError as error:
            if error.errno != 2:  # ENOENT
                raise
            return None
        return data

    def __setitem__(self, name: str, data: bytes) -> None:
        if "state" not in os.listdir(self._parent):
            os.mkdir(self._folder)
        with open(self._folder + "/" + name, "wb") as file:  # littlefs shows the new content only once it is whole
            file.write(data)

    def __delitem__(self, name: str) -> None:
        os.remove(self._folder + "/" + name)
