"""`gateway --mqtt`, against a real mosquitto on loopback."""

import datetime
import ipaddress
import json
import os
import socket
import ssl
import subprocess
import sys
from contextlib import suppress
from urllib.parse import unquote

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from harness.broker import Broker, payloads
from harness.support import HANG_SECONDS, eventually, free_tcp_port, tool
from hypothesis import given, strategies as st

import hoplabel
from hoplabel.service import mqtt_client
from hoplabel.service.broker import level

LAMP, TOPIC = "a/+#% ü", "hoplabel/a%2F%2B%23%25 ü"
CONNECT, CONNACK, PUBLISH, PUBACK = 1, 2, 3, 4  # types of packet
APP = """
def setup(node):
    numbers = iter(range(10_000))
    if node.name == "counter":
        node.every(100, lambda: node.send(node.contacts["gateway"], str(next(numbers))))
    elif node.name != "gateway":
        node.on_packet = lambda sender, payload, reply: node.send(reply, b"%d: got " % next(numbers) + payload)
"""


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


@pytest.mark.slow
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


def test_two_gateways_on_one_prefix_both_warn_and_the_status_stays_true(gateway, background, tmp_path):
    broker = Broker(background, tmp_path).start()
    watcher = broker.subscribe("hoplabel/status")
    first = gateway("--mqtt", broker.url)
    watcher.wait_for("online")
    second = background(["hoplabel", "gateway", "net.hop", "--port", "absent", "--mqtt", broker.url])
    for each in (first, second):
        each.wait_for("another gateway uses the prefix")
    assert second.stop() == 0
    eventually(lambda: payloads(watcher, "hoplabel/status")[-2:] == ["offline", "online"])
    assert "is away" not in first.err + second.err


def test_a_denied_topic_earns_a_warning_and_its_readings_are_kept(gateway, background, tmp_path):
    (tmp_path / "acl").write_text("topic readwrite hoplabel/status\ntopic read #\n")
    broker = Broker(background, tmp_path, "allow_anonymous true", f"acl_file {tmp_path}/acl").start()
    watcher = broker.subscribe("hoplabel/counter/up")
    gateway("--mqtt", broker.url).wait_for("the broker denies hoplabel/counter/up (Not authorized)")
    broker.program.stop()
    (tmp_path / "acl").write_text("topic write hoplabel/status\ntopic write hoplabel/+/up\ntopic read #\n")
    broker.start()
    watcher.wait_for("counter/up", 30)
    numbers = sorted(set(map(int, payloads(watcher, "hoplabel/counter/up"))))
    assert numbers[:20] == list(range(20))


@pytest.mark.slow
@pytest.mark.parametrize("limit", ["max_packet_size 2000", "message_size_limit 2000"])
def test_a_message_that_is_too_large_for_the_broker_holds_up_no_other(gateway, background, tmp_path, limit):
    broker = Broker(background, tmp_path, "allow_anonymous true", limit).start()
    watcher = broker.subscribe()
    bridge = gateway("--mqtt", broker.url)
    watcher.wait_for("hoplabel/status online")
    broker.publish("hoplabel/counter/down", "x" * 800)  # whose result has it as text and in hex
    bridge.wait_for("denies hoplabel/counter/result")
    eventually(lambda: set(map(str, range(150))) <= set(payloads(watcher, "hoplabel/counter/up")))


def test_a_topic_that_is_too_long_to_answer_ends_nothing(gateway, background, tmp_path):
    broker = Broker(background, tmp_path).start()
    watcher = broker.subscribe()
    bridge = gateway("--mqtt", broker.url)
    watcher.wait_for("hoplabel/status online")
    broker.publish(f"hoplabel/{'%' * 22_000}/down", "on")
    bridge.wait_for("too long for MQTT")
    broker.publish(f"{TOPIC}/down", "on")
    watcher.wait_for("got on")
    assert bridge.stop() == 0


def test_a_broker_without_mqtt_5_is_asked_again_in_3_1_1(background, field, tmp_path):
    field.save(tmp_path / "net.hop")
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(HANG_SECONDS)
        url = f"mqtt://127.0.0.1:{server.getsockname()[1]}"
        bridge = background(["hoplabel", "gateway", "net.hop", "--port", "absent", "--mqtt", url])
        for version, code in ((5, 1), (4, 0)):
            with server.accept()[0] as client:
                assert client.recv(1000).partition(b"MQTT")[2][0] == version
                client.sendall(bytes([0x20, 2, 0, code]))
                bridge.wait_for("lacks MQTT 5" if code else "connected to the broker")


def test_a_backlog_goes_out_a_few_at_a_time_also_after_a_reconnection(background, field, tmp_path):
    """On reconnecting, paho sends all that it holds at once, and mosquitto takes only 20 unacknowledged messages."""
    field.save(tmp_path / "net.hop")
    arrival = json.dumps({"node": field.names[1], "hex": "00", "time": 1})
    (tmp_path / "net.hop.arrivals.jsonl").write_text(f"{arrival}\n" * 500)
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(HANG_SECONDS)
        url = f"mqtt://127.0.0.1:{server.getsockname()[1]}"
        background(["hoplabel", "gateway", "net.hop", "--port", "absent", "--mqtt", url])
        for _ in range(2):
            with server.accept()[0] as client:
                assert 0 < count_readings_without_acknowledging(client) <= 20


def count_readings_without_acknowledging(client):
    """Play a broker of MQTT 5 that acknowledges all but the readings, until they stop coming."""
    readings = 0
    client.settimeout(HANG_SECONDS)
    with suppress(TimeoutError), client.makefile("rb") as stream:
        while True:
            kind, length, shift = stream.read(1)[0] >> 4, 0, 0
            while (byte := stream.read(1)[0]) & 0x80:
                length, shift = length | (byte & 0x7F) << shift, shift + 7
            body = stream.read(length | byte << shift)
            topic_end = 2 + int.from_bytes(body[:2])
            if kind == CONNECT:
                client.sendall(bytes([CONNACK << 4, 3, 0, 0, 0]))
            elif kind == PUBLISH and body[:topic_end].endswith((b"/up", b"/json")):
                readings += 1
                client.settimeout(0.5)
            elif kind == PUBLISH:
                client.sendall(bytes([PUBACK << 4, 2]) + body[topic_end : topic_end + 2])
    return readings


def test_what_arrived_during_an_update_is_published_by_the_next_gateway(cli, background, tmp_path):
    site = hoplabel.Site.of([(0, 0), (1, 0)], ["gateway", "counter"])
    hoplabel.build(site, 1).save("old.hop")
    hoplabel.build(site, 1, scheme="zones").save("new.hop")
    (tmp_path / "app.py").write_text(APP)
    (tmp_path / "owner.key").write_text("the owner's own key")
    port = free_tcp_port()
    background(["hoplabel", "emulate", "old.hop", "--serve", port, "--app", "app.py", "--update-key", "owner.key"])
    where = "--port", f"socket://127.0.0.1:{port}"
    done = cli("update", "old.hop", "new.hop", "--update-key", "owner.key", *where)
    assert (done.status, "The gateway runs new.hop." in done.out, "new.hop.arrivals.jsonl" in done.err) == (
        0,
        True,
        True,
    )
    kept = (tmp_path / "new.hop.arrivals.jsonl").read_text()

    bridge = background(["hoplabel", "gateway", "new.hop", *where]).wait_for("moved it to")
    bridge.wait_for('"node"', kept.count("\n") + 5).stop()
    lines = [json.loads(line) for line in bridge.out.splitlines()]
    assert [int(line["text"]) for line in lines] == list(range(len(lines)))
    assert bridge.out.startswith(kept)
    assert (tmp_path / "new.hop.arrivals.published.jsonl").read_text() == kept


def test_a_strict_pythons_complaint_of_a_certificate_is_explained():
    error = ssl.SSLCertVerificationError()
    error.verify_message = "CA cert does not include key usage extension"
    assert "keyUsage" in mqtt_client._remedy(error)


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
        ("127.0.0.1", "URL is mqtt://"),
        ("http://127.0.0.1:1", "URL is mqtt://"),
        ("mqtt://127.0.0.1:port", "URL is mqtt://"),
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
