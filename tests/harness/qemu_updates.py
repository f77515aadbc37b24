"""Taking a Cortex-M3 through updates in a heap of a given size, with a second one as its gateway."""

import json
import subprocess
import sys
from contextlib import closing, contextmanager
from pathlib import Path

from harness.firmware import changed_firmware
from harness.qemu import Mcu
from harness.qemu_relay import Relay
from harness.serial_board import free_udp_ports

PATIENCE_SECONDS = 60  # in too small a heap, a board may fall silent
TRIES = 4
ANSWERING = """
def setup(node):
    node.on_packet = lambda sender, payload, reply: node.send(node.contacts[{gateway!r}], payload, done=print)
    node.every(3000, lambda: node.send(node.contacts[{gateway!r}], b"21.5"))
"""
REPORTING = ANSWERING + "    node.every(5000, lambda: node.report(f\"{{node.time()}} {{node.store.get('a')}}\"))\n"
CHANGE = "# a line\n" * 300


def succeeds(*words):
    """Run a command, and say whether it did its work with no board running out of memory.

    On a busy machine the boards' clocks run on while they stand still, so a command that got no answer is repeated.
    """
    for _ in range(TRIES):
        done = subprocess.run([sys.executable, "-m", "hoplabel", *map(str, words), "--json"], capture_output=True)
        if b"memory allocation failed" in done.stdout + done.stderr:
            return False
        if done.returncode == 0 or (words[0] == "update" and json.loads(done.stdout or "{}").get("reached")):
            return True
    return False


@contextmanager
def _boards(frozen):
    with closing(Mcu(patience_seconds=PATIENCE_SECONDS, frozen=frozen)) as mcu, closing(Mcu()) as gateway:
        yield mcu, gateway


def _stack_if(mcu, kib, steps):
    """Return the most stack that the board has used, or None if a step has failed."""
    mcu.paint_stack()
    mcu.restart_with_heap(kib)
    is_done = mcu.has_started() and all(step() and b"Error" not in mcu.printed for step in steps)
    return mcu.stack_bytes() if is_done else None


def update_from_a_bundle(bundle, other, kib):
    """Give the node with the largest label a new build and a new application. It writes in the current folder."""
    with _boards(False) as (mcu, gateway):
        relay = Relay(mcu, bundle, 0)
        name, port = bundle.names[relay.neighbours[0]], ("--port", gateway.port)
        other.save("other.hop")
        Path("owner.key").write_text("the owner's own key")
        Path("app.py").write_text(ANSWERING.format(gateway=name))
        Path("new.py").write_text(ANSWERING.format(gateway=name) + CHANGE)
        words = ("--encrypt", "--update-key", "owner.key", "--gateway", name)
        relay.flash(*words, "--app", "app.py")
        relay.flash_as(name, gateway, *words, "--key", "network.key")
        steps = [
            lambda: succeeds("ping", "net.hop", relay.name, *port),
            lambda: succeeds("send", "net.hop", "hello", "--to", relay.name, *port),
            lambda: succeeds("update", "net.hop", "other.hop", "--update-key", "owner.key", "--app", "new.py", *port),
            lambda: succeeds("ping", "other.hop", relay.name, *port),
        ]
        return _stack_if(mcu, kib, steps)


def update_from_a_folder(kib, frozen=False):
    """Take a board of a folder through every kind of update in turn, with an application that uses every service.

    A frozen board gets no new firmware, since that would run from the heap. It writes in the current folder.
    """
    with _boards(frozen) as (mcu, gateway):
        folder, port = Path(f"net-{mcu.port.rpartition(':')[2]}"), ("--port", gateway.port)
        Path("pair.csv").write_text("name,x,y\ngateway,0,0\nrelay,80,0\n")
        Path("app.py").write_text(app := REPORTING.format(gateway="gateway"))
        radio = ("--radio", "udp", "--set", f"base_port={free_udp_ports(256)}")
        assert succeeds("init", folder, "pair.csv", "--range", 100, "--gateway", "gateway", "--app", "app.py", *radio)
        assert succeeds("flash", folder, "--node", "relay", "--port", mcu.port, *["--frozen"] * frozen)
        assert succeeds("flash", folder, "--node", "gateway", "--port", gateway.port)
        changed_firmware()

        def applies(*words, file="site.csv", text=None):
            if text:
                (folder / file).write_text(text)
            return succeeds("apply", folder, "--yes", *words, *port)

        steps = [
            lambda: succeeds("ping", folder, "relay", *port),
            lambda: succeeds("send", folder, "hello", "--all", *port),
            lambda: applies(text="name,x,y,group,dim\ngateway,0,0,,\nrelay,80,0,east,50\n"),
            lambda: applies("--rebuild", text="name,x,y,group,dim\ngateway,0,0,,\nrelay,70,0,west,50\n"),
            lambda: applies("--new-key"),
            lambda: frozen or applies("--firmware", "changed"),
            lambda: applies(file="app.py", text=app + CHANGE),
        ]
        return _stack_if(mcu, kib, steps)
