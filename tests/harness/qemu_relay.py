"""A bundle's largest label on the Cortex-M3, with the frames that its neighbours would send."""

import json
import random
import subprocess
import sys
import time
from pathlib import Path

from codec.frame import FrameType, decode_frame, encode_frame, id_bytes, link_header_bytes
from codec.label import decode_address
from codec.node_config import services_for
from harness.serial_board import free_udp_ports
from node_runtime import Router
from node_runtime.net.auth import Key

SCRIPTS = Path(__file__).with_name("on_micropython")
KEY = b"0123456789abcdef"
FULL_FRAME_BYTES = 250 - Key(KEY).overhead_bytes
QUEUE_PACKETS = 16
SEARCHES = 5 * QUEUE_PACKETS  # so many take the packets past their fourth ring, the widest


class Relay:
    """It writes files in the current folder."""

    def __init__(self, mcu, bundle, targets):
        """Pick so many targets at random, and add the one with the longest address."""
        self.mcu, self.bundle, self._base_port = mcu, bundle, free_udp_ports(len(bundle))
        self.node = max(range(len(bundle)), key=lambda node: len(bundle.labels[node]))
        self.name, self.neighbours = bundle.names[self.node], bundle.neighbours(self.node)
        router, ports = Router(bundle.labels[self.node]), {node: node + 1 for node in self.neighbours}
        hops = {target: router.next_port(bundle.address(target), ports.get) - 1 for target in range(len(bundle))}
        routed = [pair for pair in hops.items() if pair[1] >= 0]
        self.hops = [
            *random.Random(0).sample(routed, targets),
            max(routed, key=lambda pair: bundle.address_bytes[pair[0]]),
        ]
        bundle.save("net.hop")
        Path("network.key").write_bytes(KEY)

    def flash(self, *words, keyed=True):
        self.flash_as(self.name, self.mcu, *words, *(("--key", "network.key") if keyed else ()))

    def flash_as(self, name, mcu, *words):
        command = [sys.executable, "-m", "hoplabel", "flash", "net.hop", "--node", name, "--port", mcu.port, "--force"]
        radio = ["--radio", "udp", "--set", f"base_port={self._base_port}"]
        done = subprocess.run([*command, *radio, *words], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr

    def counts(self, *, full=False):
        """Count instructions, by what they were spent on. The board checks each answer against the host's."""
        return self._run("count.py", full)

    def shell_counts(self, *, full=False):
        """Count the instructions of the board's own main loop, for each hello and each forwarded frame."""
        return self._run("count_shell.py", full)

    def endure(self, frames, heap_kib):
        """Feed the relay frames. Return how many it forwarded, and the heap in use along the way."""
        return self._run("endure.py", False, frames=frames, heap_bytes=1024 * heap_kib)

    def takes_a_full_queue(self, searches=SEARCHES):
        """Say whether the firmware holds as many full frames as it should, searches, and passes them all on.

        The board should be `counting`: by the wall's clock, a busy host would make its packets expire.
        """
        if not self.mcu.has_started():
            return False
        seal, sender = Key(KEY).seal, self.neighbours[0]
        for hello in self._hellos():
            self.mcu.hear(seal(hello))
        held, passed = set(), set()
        for sequence, (target, _) in enumerate(self.hops[:QUEUE_PACKETS]):
            frame = self._frame(FrameType.DATA, sender, self.node, self._packet(target, sequence, full=True))
            self.mcu.hear(seal(frame))
            held.add(
                next((ack.body.sequence for ack in self._sent(FrameType.ACK) if ack.body.sequence == sequence), None)
            )
            if None in held:
                return False
        asked = set()
        for search in self._sent(FrameType.SEARCH) if searches else ():  # since no neighbour has answered
            asked.add(encode_frame(search))
            if len(asked) == searches:
                break
        for hello in self._hellos():
            self.mcu.hear(seal(hello))
        for data in self._sent(FrameType.DATA):
            packet_id = {"source": data.body.source, "has_reply": 0, "sequence": data.body.sequence}
            self.mcu.hear(seal(self._frame(FrameType.ACK, data.subject, self.node, packet_id)))
            if (passed := passed | {data.body.sequence}) == held:
                break
        return passed == held and len(asked) == searches and b"Error" not in self.mcu.printed

    def _sent(self, kind):
        """Yield its frames of a kind, as they come. The driver sends each once for every neighbour."""
        deadline, last = time.monotonic() + self.mcu.patience_seconds, None
        while time.monotonic() < deadline and b"Error" not in self.mcu.printed:
            if not self.mcu.frames_sent:
                time.sleep(0.002)
            elif (frame := self.mcu.frames_sent.popleft()) != last or not self.mcu.frames_sent:
                last = frame
                if frame[0] & 7 == kind:
                    yield decode_frame(Key(KEY).open(frame))

    def _frame(self, kind, sender, subject, body):
        version, build = 0 if self.bundle.compact else 1, int(self.bundle.build_id, 16)
        header = {"version": version, "id_bytes": id_bytes(len(self.bundle)), "type": kind, "build": build}
        return encode_frame(header | {"sender": sender, "subject": subject, "body": body})

    def _hellos(self):
        return [self._frame(FrameType.HELLO, node, node, {}) for node in self.neighbours]

    def _packet(self, target, sequence, full):
        address = target if self.bundle.compact else decode_address(self.bundle.address(target))
        packet = {"source": 1, "has_reply": 0, "sequence": sequence, "target": address, "reply": None, "payload": b""}
        return packet | {
            "payload": bytes(FULL_FRAME_BYTES - len(self._frame(FrameType.DATA, 0, 0, packet)) if full else 8)
        }

    def _run(self, script, full, **job):
        size = len(self.bundle)
        job |= {"label": self.bundle.labels[self.node].hex(), "services": services_for(self.bundle.kind)}
        job |= {"neighbours": self.neighbours, "hellos": [hello.hex() for hello in self._hellos()]}
        Path("job.json").write_text(json.dumps(job | {"sequence_at": link_header_bytes(size) + id_bytes(size)}))
        with Path("cases").open("w") as cases:
            for sequence, (target, hop) in enumerate(self.hops):
                packet = self._packet(target, sequence, full)
                heard = self._frame(FrameType.DATA, self.neighbours[0], self.node, packet)
                onward = self._frame(FrameType.DATA, self.node, hop, packet)
                print(hop, self.bundle.address(target).hex(), heard.hex(), onward.hex(), file=cases)
        self.mcu.muzzle_watchdog()
        self.mcu.mpremote("cp", SCRIPTS / "job.py", "job.json", "cases", ":")
        return json.loads(self.mcu.mpremote("run", SCRIPTS / script).splitlines()[-1])
