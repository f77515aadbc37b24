"""`gateway --mqtt`, against a real mosquitto on loopback."""

import datetime
import getpass
import ipaddress
import json
import os
import re
import subprocess
import sys
from urllib.parse import unquote

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from harness.support import HANG_SECONDS, eventually, free_tcp_port, tool
from hypothesis import given, strategies as st

import hoplabel
from hoplabel.service.broker import level

LAMP, TOPIC = "a/+#% ü", "hoplabel/a%2F%2B%23%25 ü"
APP = """
def setup(node):
    numbers = iter(range(10_000))
    if node.name == "counter":
        node.every(100, lambda: node.send(node.contacts["gateway"], str(next(numbers))))
    elif node.name != "gateway":
        node.on_packet = lambda sender, payload, reply: node.send(reply, b"%d: got " % next(numbers) + payload)
"""


class Broker:
    def __init__(self, background, folder, *settings):
        self.port = free_tcp_port()
        self._background = background
        self._file = folder / "mosquitto.conf"
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._address = ["-h", "127.0.0.1", "-p", str(self.port)]
        lines = [f"user {getpass.getuser()}", "persistence true", f"persistence_location {folder}/", "log_type all"]
        lines += ["max_queued_messages 0", f"listener {self.port} 127.0.0.1", *(settings or ["allow_anonymous true"])]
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


@pytest.fixture
def gateway(background, tmp_path):
    """Start `hoplabel gateway` on an emulated mesh of three."""
    hoplabel.build(hoplabel.Site.of([(0, 0), (1, 0), (2, 0)], ["gateway", LAMP, "counter"]), 1).save(
        tmp_path / "net.hop"
    )
    (tmp_path / "app.py").write_text(APP)
    port = free_tcp_port()

    def start(*words, **options):
        return background(["hoplabel", "gateway", "net.hop", "--port", start.port, *words], **options)

    start.port = f"socket://127.0.0.1:{port}"
    start.mesh = background(["hoplabel", "emulate", "net.hop", "--serve", port, "--app", "app.py"]).wait_for("Serving")
    return start


def payloads(watcher, topic):
    return re.findall(f"^{re.escape(topic)} (.*)\n", watcher.out, re.MULTILINE)


def test_up_down_result_and_status(gateway, background, tmp_path):
    broker = Broker(background, tmp_path).start()
    watcher = broker.subscribe()
    bridge = gateway("--mqtt", broker.url)
    watcher.wait_for("hoplabel/status online")
    for topic, payload in ((TOPIC, "dim 50"), (TOPIC, "dim 60"), ("hoplabel/nobody", "x"), (TOPIC, "x" * 5000)):
        broker.publish(f"{topic}/down", payload)
    watcher.wait_for("/result", 4).wait_for("got dim 60")
    assert payloads(watcher, f"{TOPIC}/up") == ["0: got dim 50", "1: got dim 60"]
    results = {result["text"][:6]: result for result in map(json.loads, payloads(watcher, f"{TOPIC}/result"))}
    outcomes = {text: (result["confirmed"], result["outcome"]) for text, result in results.items()}
    assert outcomes == {"dim 50": (True, "confirmed"), "dim 60": (True, "confirmed"), "xxxxxx": (False, "too_long")}
    assert json.loads(*payloads(watcher, "hoplabel/nobody/result"))["outcome"] == "unknown_node"

    def status_is(expected):
        return eventually(lambda: payloads(watcher, "hoplabel/status")[-1] == expected)

    assert (bridge.stop(), status_is("offline"), "dropped" in bridge.err) == (0, True, False)
    bridge = gateway("--mqtt", broker.url)
    status_is("online")
    bridge.process.kill()  # only the last will can tell
    status_is("offline")
    gateway("--mqtt", broker.url)
    status_is("online")
    gateway.mesh.stop()
    status_is("offline")


@pytest.mark.slow
def test_nothing_is_lost_while_the_broker_is_away_and_a_retained_command_is_sent_once(gateway, background, tmp_path):
    broker = Broker(background, tmp_path)
    bridge = gateway("--mqtt", broker.url).wait_for("still trying")
    bridge.stop()
    watcher = broker.start().subscribe()
    bridge = gateway("--mqtt", broker.url)
    watcher.wait_for("hoplabel/status online")
    broker.publish(f"{TOPIC}/down", "toggle", "--retain")
    watcher.wait_for("got toggle").wait_for("counter/up", 3)
    broker.program.stop()
    bridge.wait_for("the broker is away")
    before = len(payloads(watcher, "hoplabel/counter/up"))
    subprocess.run(["sleep", "2"])
    broker.start()
    bridge.wait_for("ignored the retained")
    watcher.wait_for("counter/up", before + 50)
    numbers = sorted(set(map(int, payloads(watcher, "hoplabel/counter/up"))))
    assert numbers == list(range(numbers[0], numbers[-1] + 1))
    assert set(payloads(watcher, f"{TOPIC}/up")) == {"0: got toggle"}  # MQTT may repeat a reply across the restart


def test_a_full_queue_leaves_readings_on_the_gateway_and_loses_none(background, tmp_path, gateway):
    broker = Broker(background, tmp_path).start()
    watcher = broker.subscribe("north/counter/up")
    broker.program.stop()
    small = "import hoplabel.cli, hoplabel.service.network as n; n.MAX_MEMORY_BYTES = 60_000; hoplabel.cli.main()"
    words = ["gateway", "net.hop", "--port", gateway.port, "--mqtt", f"{broker.url}/north"]
    background([sys.executable, "-c", small, *words]).wait_for("wait to be published")
    broker.start()
    watcher.wait_for("north/counter/up", 150)
    numbers = list(map(int, payloads(watcher, "north/counter/up")))
    assert numbers == list(range(len(numbers)))


def write_certificate(folder):
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name.from_rfc4514_string("CN=broker")
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    pem = serialization.Encoding.PEM
    (folder / "cert.pem").write_bytes(
        builder.add_extension(address, False).sign(key, hashes.SHA256()).public_bytes(pem)
    )
    (folder / "key.pem").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )


@pytest.mark.slow
def test_tls_and_passwords(gateway, background, tmp_path):
    write_certificate(tmp_path)
    (tmp_path / "password").write_text("open sesame\n")
    subprocess.run([tool("mosquitto_passwd"), "-b", "-c", tmp_path / "users", "lamps", "open sesame"], check=True)
    settings = f"certfile {tmp_path}/cert.pem", f"keyfile {tmp_path}/key.pem", f"password_file {tmp_path}/users"
    url = "--mqtt", f"mqtts://lamps@127.0.0.1:{Broker(background, tmp_path, *settings).start().port}"
    trusted, in_file = ("--ca-file", "cert.pem"), ("--password-file", "password")
    for words, variable, says, status in (
        ((*trusted, *in_file), "wrong", "connected to the broker", 0),
        (trusted, "open sesame", "connected to the broker", 0),
        (trusted, "wrong", "refuses the connection", 2),
        (in_file, "", "not trusted", 2),
    ):
        bridge = gateway(*url, *words, env=os.environ | {"HOPLABEL_MQTT_PASSWORD": variable}).wait_for(says)
        assert (bridge.process.wait(HANG_SECONDS) if status else bridge.wait_for("connected to node").stop()) == status
        assert "sesame" not in bridge.err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("127.0.0.1", "takes mqtt://"),
        ("http://127.0.0.1:1", "takes mqtt://"),
        ("mqtt://127.0.0.1:port", "takes mqtt://"),
        ("mqtt://me:sesame@127.0.0.1:1", "--password-file"),
        ("mqtt://127.0.0.1:1 --password-file net.hop", "needs a user name"),
        ("mqtt://127.0.0.1:1 --ca-file net.hop", "use mqtts://"),
        ("mqtts://127.0.0.1:1 --ca-file net.hop", "cannot take certificates"),
    ],
)
def test_mistakes(cli, field, words, cause):
    field.save("net.hop")
    done = cli("gateway", "net.hop", "--port", "none", "--mqtt", *words.split())
    assert (done.refused(cause), "sesame" in done.err) == (True, False)


@given(st.text())
def test_any_name_is_one_level_of_a_topic(name):
    assert (unquote(level(name)), set(level(name)) & set("/+#\0\n")) == (name, set())
