"""What a board keeps through restarts and new builds: files in a folder, used like a dict of bytes."""

import os


class Store:
    def __init__(self, home: str) -> None:
        """The folder lies beside the build's."""
        self._folder = (home.rpartition("/")[0] or ".") + "/state"
        try:
            os.stat(self._folder)
        except OSError:
            os.mkdir(self._folder)

    def __contains__(self, name: str) -> bool:
        return name in os.listdir(self._folder)

    def __setitem__(self, name: str, data: bytes) -> None:
        with open(self._folder + "/" + name, "wb") as file:  # littlefs shows the new content only once it is whole
            file.write(data)

    def __delitem__(self, name: str) -> None:
        os.remove(self._folder + "/" + name)
