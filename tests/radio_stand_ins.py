"""Stand-ins for the radio libraries. Each enforces the limits that its library's docs or source state."""

from collections import deque
from types import SimpleNamespace

from codec.radios import LoraTiming

BROADCAST = b"\xff" * 6


class RxPacket(bytearray):
    rssi = -71


def libraries():
    """Modules by name, for radios that all hear each other."""
    air = []

    class WLAN:
        def __init__(self, interface):
            self.on, self.channel, WLAN.latest = False, None, self

        def active(self, on):
            self.on, self.channel = on, None

        def config(self, *, channel):
            assert self.on
            assert 1 <= channel <= 14
            self.channel = channel

    class ESPNow:
        def __init__(self):
            self.mac, self.peers, self.inbox, self.on, self.rxbuf = len(air).to_bytes(6), set(), deque(), False, 526
            self.station = WLAN.latest
            air.append(self)

        def config(self, *, rxbuf):
            assert not self.on, "rxbuf counts only at the next activation"
            self.rxbuf = rxbuf

        def active(self, on):
            assert self.station.on
            self.on = on

        def add_peer(self, mac):
            if not self.on or mac in self.peers or len(self.peers) == 20:
                raise OSError("ESP_ERR_ESPNOW_NOT_INIT, _EXIST or _FULL")
            self.peers.add(mac)

        def del_peer(self, mac):
            self.peers.remove(mac)

        def send(self, mac, message):
            if mac not in self.peers:
                raise OSError("ESP_ERR_ESPNOW_NOT_FOUND")
            assert len(message) <= 250
            hearers = [other for other in air if other is not self and mac in (other.mac, BROADCAST)]
            hearers = [other for other in hearers if other.station.channel == self.station.channel]
            for other in hearers:
                if sum(len(held) + 13 for _, held in [*other.inbox, (mac, message)]) <= other.rxbuf:
                    other.inbox.append((self.mac, message))
            return mac == BROADCAST or bool(hearers)

        def recv(self, timeout_ms=300_000):
            assert timeout_ms == 0, "this would block the main loop"
            return list(self.inbox.popleft()) if self.inbox else (None, None)

    class SX1276:
        def __init__(self, spi, cs, dio0=None, dio1=None, reset=None, lora_cfg=None, ant_sw=None):
            known = {"freq_khz", "sf", "bw", "coding_rate", "preamble_len", "output_power", "tx_ant", "crc_en"}
            assert {"freq_khz", "crc_en"} <= lora_cfg.keys() <= known
            self.config, self.wanted, self.listening, self.packet = lora_cfg, False, False, None
            air.append(self)

        def get_time_on_air_us(self, length):
            return LoraTiming.of(self.config["sf"], preamble_len=self.config["preamble_len"])(length)

        def start_recv(self, timeout_ms=None, continuous=False):
            self.wanted = self.listening = continuous

        def sleep(self):
            self.wanted = self.listening = False

        def send(self, packet):
            assert len(packet) <= 255
            self.listening = False  # until the next poll_recv
            for other in air:
                if other.listening:
                    other.packet = RxPacket(packet)  # the modem keeps only the latest

        def poll_recv(self):
            packet, self.packet, self.listening = self.packet, None, self.wanted
            return packet or self.wanted

    class NRF24L01:
        def __init__(self, spi, cs, ce, channel=46, payload_size=16):
            assert payload_size <= 32
            self.size, self.pipes, self.fifo, self.auto_ack, self.listening = payload_size, {}, deque(), 0x3F, False
            air.append(self)

        def reg_write(self, register, value):
            assert register == 1
            self.auto_ack = value

        def open_rx_pipe(self, pipe, address):
            assert (len(address), pipe < 2) == (5, True)  # pipes 2 to 5 share four bytes with pipe 1
            self.pipes[pipe] = address

        def open_tx_pipe(self, address):
            assert len(address) == 5
            self.to = address

        def start_listening(self):
            self.fifo.clear()
            self.listening = True

        def stop_listening(self):
            self.fifo.clear()
            self.listening = False

        def any(self):
            return bool(self.fifo)

        def recv(self):
            return self.fifo.popleft()

        def send(self, data):
            assert not self.listening
            assert len(data) <= self.size
            acks = 0
            for other in air:
                for pipe, address in other.pipes.items():
                    if other.listening and address == self.to and len(other.fifo) < 3:
                        other.fifo.append(data.ljust(self.size, b"\0"))
                        acks += other.auto_ack >> pipe & 1
            assert acks <= (self.auto_ack & 1), "unwanted acknowledgements would jam the channel"
            if self.auto_ack & 1 and not acks:
                raise OSError("send failed")

    def spi(bus, baudrate=1_000_000, *, sck, mosi, miso):
        assert len({sck, mosi, miso}) == 3

    return {
        "network": SimpleNamespace(WLAN=WLAN, STA_IF=0),
        "espnow": SimpleNamespace(ESPNow=ESPNow),
        "machine": SimpleNamespace(Pin=int, SPI=spi),
        "lora": SimpleNamespace(SX1276=SX1276),
        "nrf24l01": SimpleNamespace(NRF24L01=NRF24L01),
    }
