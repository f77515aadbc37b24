"""ESP-NOW. A port is the neighbour's MAC address."""

import espnow
import network

_EVERYONE = b"\xff" * 6


class Radio:
    profile = (250, 8, True)
    rssi = None

    def __init__(self, node: int, channel: int = 1) -> None:
        self._station, self._channel = network.WLAN(network.STA_IF), channel
        self.wake()
        self._link = link = espnow.ESPNow()
        link.config(rxbuf=4096)  # the default holds two frames, and a full buffer drops frames that were acknowledged
        link.active(True)
        link.add_peer(_EVERYONE)

    def sleep(self) -> None:
        self._station.active(False)

    def wake(self) -> None:
        self._station.active(True)
        self._station.config(channel=self._channel)

    def send(self, frame: bytes, port: bytes) -> bool:
        link = self._link
        if not port:
            return link.send(_EVERYONE, frame)
        # Only 20 peers can be registered, and only sending needs it: so register each for one frame.
        link.add_peer(port)
        try:
            return link.send(port, frame)
        finally:
            link.del_peer(port)

    def receive(self) -> "tuple[bytes, bytes] | None":
        mac, frame = self._link.recv(0)
        if not (mac and frame):
            return None
        self.rssi = getattr(self._link, "peers_table", {}).get(mac, (None,))[0]  # an ESP8266 has no such table
        return frame, mac
