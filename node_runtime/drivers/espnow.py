"""ESP-NOW. A port is the neighbour's MAC address."""

import errno

import espnow
import network

from node_runtime.portable import const

_EVERYONE = b"\xff" * 6
_MAX_TIMEOUTS = const(3)  # in a row. One more means that a verdict was lost, and then every send would time out


class Radio:
    profile = (250, 8, True)
    # An ESP32's `select.poll` sleeps whole ticks of 10 ms, and a frame does not wake it. Its `sleep_ms` is exact.
    rssi = stream = None
    poll_ms = 1
    _timeouts = 0

    def __init__(self, node: int, channel: int = 1) -> None:
        self._station, self._channel = network.WLAN(getattr(network.WLAN, "IF_STA", 0)), channel  # named since 1.23
        self._link = link = espnow.ESPNow()
        try:
            self.wake()
            link.config(rxbuf=4096)  # the default holds two frames, and a full one drops frames that were acknowledged
            link.active(True)
            link.add_peer(_EVERYONE)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Turn the Wi-Fi off too, since it acknowledges frames for as long as it is on."""
        try:
            self._link.active(False)
        finally:
            self.sleep()

    def sleep(self) -> None:
        self._station.active(False)

    def wake(self) -> None:
        self._station.active(True)
        self._station.config(channel=self._channel)

    def send(self, frame: bytes, port: bytes) -> bool:
        link = self._link
        if port:  # only 20 peers can be registered, and only sending needs it: so register each for one frame
            link.add_peer(port)
        try:
            acknowledged = link.send(port or _EVERYONE, frame)
        except OSError as error:  # on a crowded channel, the verdict can take longer than the 100 ms that it is given
            if error.errno != errno.ETIMEDOUT or self._timeouts == _MAX_TIMEOUTS:
                raise
            self._timeouts += 1
            return False
        finally:
            if port:
                link.del_peer(port)
        self._timeouts = 0
        return acknowledged

    def receive(self) -> "tuple[bytes, bytes] | None":
        mac, frame = self._link.recv(0)
        if not (mac and frame):
            return None
        self.rssi = self._link.peers_table.get(mac, (None,))[0]
        return frame, mac
