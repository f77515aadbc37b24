"""A bundle's largest label on the Cortex-M3, with the frames that its neighbours would send."""

import json
import random
import subprocess
import sys
from pathlib import Path

from codec.firmware import services_for
from codec.frame import FrameType, encode_frame, id_bytes
from codec.label import decode_address
from node_runtime import Router

SCRIPTS = Path(__file__).with_name("on_micropython")
KEY = b"0123456789abcdef"


class Relay:
    """It writes files in the current folder."""

    def __init__(self, mcu, bundle, targets):
        self.mcu, self.bundle = mcu, bundle
        self.node = max(range(len(bundle)), key=lambda node: len(bundle.labels[node]))
        self.name, self.neighbours = bundle.names[self.node], bundle.neighbours(self.node)
        router, ports = Router(bundle.labels[self.node]), {node: node + 1 for node in self.neighbours}
        hops = {target: router.next_port(bundle.address(target), ports.get) - 1 for target in range(len(bundle))}
        self.hops = random.Random(0).sample([pair for pair in hops.items() if pair[1] >= 0], targets)

    def flash(self, *words):
        self.bundle.save("net.hop")
        Path("network.key").write_bytes(KEY)
        words = (
            "--node",
            self.name,
            "--port",
            self.mcu.port,
            "--radio",
            "udp",
            "--key",
            "network.key",
            "--force",
            *words,
        )
        subprocess.run(
            [sys.executable, "-m", "hoplabel", "flash", "net.hop", *words], check=True, stdout=subprocess.PIPE
        )

    def frame(self, kind, sender, subject, body):
        version, build = 0 if self.bundle.compact else 1, int(self.bundle.build_id, 16)
        header = {"version": version, "id_bytes": id_bytes(len(self.bundle)), "type": kind, "build": build}
        return encode_frame(header | {"sender": sender, "subject": subject, "body": body})

    def packet(self, target, sequence):
        address = target if self.bundle.compact else decode_address(self.bundle.address(target))
        return {
            "source": 1,
            "has_reply": 0,
            "sequence": sequence,
            "target": address,
            "reply": None,
            "payload": bytes(8),
        }

    def copy_job(self):
        hellos = [self.frame(FrameType.HELLO, node, node, {}).hex() for node in self.neighbours]
        job = {"label": self.bundle.labels[self.node].hex(), "neighbours": self.neighbours, "hellos": hellos}
        Path("job.json").write_text(json.dumps(job | {"services": services_for(self.bundle.kind)}))
        with Path("cases").open("w") as cases:
            for sequence, (target, hop) in enumerate(self.hops):
                packet = self.packet(target, sequence)
                heard = self.frame(FrameType.DATA, self.neighbours[0], self.node, packet)
                onward = self.frame(FrameType.DATA, self.node, hop, packet)
                print(hop, self.bundle.address(target).hex(), heard.hex(), onward.hex(), file=cases)
        self.mcu.mpremote("exec", "import machine; machine.WDT(timeout=8000)", "+", "cp", "job.json", "cases", ":")

    def counts(self):
        """Lists of instructions, by what they were spent on. The board checks each answer against the host's."""
        self.copy_job()
        return json.loads(self.mcu.mpremote("run", SCRIPTS / "count.py"))
