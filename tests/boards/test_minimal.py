"""`flash --minimal`, on real MicroPython between two full boards."""

import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest
from harness.serial_board import free_udp_ports, lines_printed

import hoplabel

LINE = [("a", 0, 0), ("middle", 0.9, 0), ("b", 1.8, 0)]
ASKING = """
def setup(node):
    def ask():
        node.send(node.contacts["middle"], b"message", done=lambda confirmed: print("middle confirmed", confirmed))
        node.send(node.contacts["middle"], b"plain", reply=True)

    def on_confirmation(confirmed):
        print("b confirmed", confirmed)
        ask()

    node.on_packet = lambda sender, payload, reply: print("got", payload)
    if node.name == "a":
        node.after(500, lambda: node.send(node.contacts["b"], bytes(600), done=on_confirmation))
"""
ECHOING = """
def setup(node):
    def on_packet(sender, payload, reply):
        node.timer(1, lambda: 1 // 0)
        node.timer(20, __import__('sys').exit)
        node.after(50, lambda: node.send(reply, node.name + " " + payload.decode()))

    node.on_packet = on_packet
    for name in "math", "polar", "cosh", "asin", "isnan", "heapq", "abs", "e":
        setattr(node, name, 1)
"""


@pytest.fixture
def start_line(cli, micropython):
    """A function that starts the three boards, and returns their processes."""

    def start(scheme, words, minimal_words):
        hoplabel.build(LINE, 1, scheme=scheme).save("net.hop")
        Path("network.key").write_text("0123456789abcdef")
        Path("asking.py").write_text(ASKING)
        Path("echoing.py").write_text(ECHOING)
        words = [*words, "--radio", "udp", "--set", f"base_port={free_udp_ports(3)}", "--key", "network.key"]
        words += ["--contact", "middle", "--contact", "b"]
        for name in ("b", "middle", "a"):
            own = ["--minimal", *minimal_words] if name == "middle" else ["--app", "asking.py"]
            done = cli("flash", "net.hop", "--node", name, "--dir", name, *words, *own)
            assert done.status == 0, done.err
        for name in ("b", "middle", "a"):
            process = subprocess.Popen([micropython, "main.py"], cwd=name, stdout=subprocess.PIPE, text=True)
            stack.enter_context(process)
            stack.callback(process.kill)
            yield process

    with ExitStack() as stack:
        yield start


@pytest.mark.parametrize(("scheme", "words"), [("zones", []), ("portal", ["--source"])])
def test_it_forwards_the_encrypted_messages_of_full_boards(start_line, scheme, words):
    _, _, a = start_line(scheme, ["--encrypt"], words)
    assert lines_printed(a, 2)[1] == "b confirmed True"


@pytest.mark.parametrize("scheme", ["zones", "portal"])
def test_its_application_gets_plain_packets_alone_and_outlives_its_errors(start_line, scheme):
    _, middle, a = start_line(scheme, [], ["--app", "echoing.py"])
    assert lines_printed(a, 3)[1:] == ["b confirmed True", "got b'middle plain'"]
    traceback = lines_printed(middle, until="ZeroDivisionError: divide by zero")
    assert [line.rpartition(" in ")[2] for line in traceback[2:-1]] == [
        "run",
        "step",
        "tick",
        "tick",
        "_on_timer",
        "<lambda>",
    ]


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["net.hop", "--node", "a", "--gateway", "a"], "'a' is a gateway, which needs the full firmware"),
        (["net.hop", "--node", "b"], "'b' is a leaf"),
        (["net.hop", "--node", "middle"], "'middle' is the relay of a leaf"),
        (["net.hop", "--node", "a", "--update-key", "some.key"], "takes no update over the air"),
        (["net.hop", "--node", "a", "--key", "some.key", "--encrypt", "--app", "app.py"], "its application cannot"),
        (["net.hop", "--node", "a", "--frozen"], "neither --minimal"),
        (["folder", "--node", "b"], "flash from a bundle"),
    ],
)
def test_what_it_cannot_do_is_refused(cli, words, complaint):
    hoplabel.build(LINE, 1, scheme="zones", leaves=["b"]).save("net.hop")
    Path("some.key").write_text("0123456789abcdef")
    Path("app.py").write_text(ECHOING)
    Path("site.csv").write_text("name,x,y\na,0,0\nb,80,0\n")
    assert words[0] != "folder" or cli("init", "folder", "site.csv", "--range", 100, "--gateway", "a").status == 0
    assert cli("flash", *words, "--minimal", "--dir", "out").refused(complaint)
    assert not Path("out").exists()
