"""Telling a host's pings, and their answers, from the packets of applications, which cannot ping."""

from collections.abc import Collection, Iterable
from contextlib import suppress

from codec.bundle import Bundle
from codec.frame import COMPACT, VERSION, FrameType, decode_frame, id_bytes, packet_id_bytes
from codec.pdu import PduKind, author_of, decode_pdu, unseal
from codec.support.errors import FormatError


class PingFinder:
    def __init__(self, builds: Iterable[Bundle], cipher_keys: Collection[bytes]) -> None:
        self._builds = {bytes.fromhex(bundle.build_id): bundle for bundle in builds}
        self._cipher_keys = cipher_keys

    def is_ping_or_answer(self, build: bytes, packet: bytes) -> bool:
        if build not in self._builds:  # an update has had to give the newest build another id
            self._builds[build] = list(self._builds.values())[-1].with_build_id(build.hex())
        bundle = self._builds[build]
        version, width = COMPACT if bundle.compact else VERSION, id_bytes(bundle.id_space)
        frame = bytes([version << 5 | width << 3 | FrameType.DATA]) + build + bytes(2 * width) + packet
        fields = decode_frame(frame).body
        if author_of(fields, version) is None:
            return False
        data = fields.payload
        header = packet[: len(packet) - len(data)]
        for key in self._cipher_keys:  # there are two if the run changes the key
            with suppress(FormatError):
                data = unseal(key, bundle.digest, header, packet_id_bytes(bundle.id_space), fields.payload)
        pdu = decode_pdu(data)
        if pdu.kind == PduKind.VIA:  # only a host names waypoints
            return True
        return bool(pdu.kind == PduKind.PING or (pdu.kind == PduKind.DONE and pdu.body.data))
