"""A real mosquitto on loopback."""

import getpass
import re
import subprocess

from harness.support import free_tcp_port, tool


class Broker:
    def __init__(self, background, folder, *settings):
        self.port = free_tcp_port()
        self._background = background
        self._file = folder / "mosquitto.conf"
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._address = ["-h", "127.0.0.1", "-p", str(self.port)]
        lines = [f"user {getpass.getuser()}", "persistence true", f"persistence_location {folder}/", "log_type all"]
        lines += [
            "max_queued_messages 999999",
            f"listener {self.port} 127.0.0.1",
            *(settings or ["allow_anonymous true"]),
        ]
        self._file.write_text("\n".join(lines) + "\n")

    def start(self):
        self.program = self._background([tool("mosquitto"), "-c", self._file]).wait_for("running")
        return self

    def subscribe(self, topic="hoplabel/#"):
        """Start a subscriber whose session outlasts the broker's restart."""
        before = self.program.err.count("Sending SUBACK to watcher")
        watcher = self._background(
            [tool("mosquitto_sub"), *self._address, "-v", "-q", 1, "-c", "-i", "watcher", "-t", topic]
        )
        self.program.wait_for("Sending SUBACK to watcher", before + 1)
        return watcher

    def publish(self, topic, payload, *words):
        subprocess.run(
            [tool("mosquitto_pub"), *self._address, "-q", "1", "-t", topic, "-m", payload, *words], check=True
        )


def payloads(watcher, topic):
    return re.findall(f"^{re.escape(topic)} (.*)\n", watcher.out, re.MULTILINE)
