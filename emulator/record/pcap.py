"""Captures for Wireshark. 802.15.4 frames get their MAC header; other radios' are written bare.

A frame is stamped with the scenario's time. The format has no negative times, so the warm-up's frames all have time 0.
"""

import struct
from collections import Counter
from typing import IO

from emulator.air.medium import EVERYONE

_IEEE802_15_4_NO_FCS, _USER0 = 230, 147
_DATA_WITH_SHORT_ADDRESSES, _ACK_REQUEST = 0x8841, 0x20
_PAN = 0x484C
_SNAP_BYTES = 262_144


class Capture:
    def __init__(self, file: IO[bytes], radio: str) -> None:
        self._file = file
        self._has_mac = radio == "802.15.4"
        self._frames: Counter[int] = Counter()  # by sender
        link_type = _IEEE802_15_4_NO_FCS if self._has_mac else _USER0
        file.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, _SNAP_BYTES, link_type))

    def write(self, now_us: int, sender: int, frame: bytes, addressee: int, is_retry: bool) -> None:
        if self._has_mac:
            if not is_retry:
                self._frames[sender] += 1
            sequence = (self._frames[sender] - 1) & 0xFF
            control = _DATA_WITH_SHORT_ADDRESSES
            if addressee != EVERYONE:
                control |= _ACK_REQUEST
            frame = struct.pack("<HBHHH", control, sequence, _PAN, addressee & 0xFFFF, sender & 0xFFFF) + frame
        kept = frame[:_SNAP_BYTES]
        self._file.write(struct.pack("<IIII", *divmod(now_us, 1_000_000), len(kept), len(frame)) + kept)
