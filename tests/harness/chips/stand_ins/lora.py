"""A stand-in for micropython-lib's `lora`, as far as the driver uses it. Comments mark the faults that it shares."""

import struct
import time

import sx126x as x6
import sx127x as x7
from spi_chip import lora_airtime_us


class Packet(bytearray):
    rssi = None


class _Modem:
    def __init__(self, spi, cs, reset, lora_cfg):
        self._spi, self._select, self._config, self._listens = spi, cs, lora_cfg, False
        reset(0)
        reset(1)

    def _talk(self, *words):
        self._select(0)
        self._spi.write_readinto(bytes(words), answer := bytearray(len(words)))
        self._select(1)
        return answer

    def get_time_on_air_us(self, length):
        return lora_airtime_us(length, *(self._config[name] for name in ("sf", "bw", "preamble_len")))

    def poll_send(self):
        if not self._take_flags() & self.TX_DONE:
            return True
        if self._listens:
            self.start_recv(continuous=True)
        return time.ticks_ms()

    def poll_recv(self):
        if self._listens and self._take_flags() & (self.RX_DONE | self.CRC_ERROR) == self.RX_DONE:
            return self._packet()
        return self._listens


class SX1276(_Modem):
    TX_DONE, RX_DONE, CRC_ERROR = x7.TX_DONE, x7.RX_DONE, x7.CRC_ERROR

    def __init__(self, spi, cs, dio0=None, dio1=None, reset=None, lora_cfg=None):
        super().__init__(spi, cs, reset, lora_cfg)
        if self._get(x7.VERSION) != 0x12:
            raise RuntimeError("no modem answers")
        if not 7 <= lora_cfg["sf"] <= 12:
            raise ValueError("sf")
        self._enter(x7.LORA)
        self._set(x7.FREQUENCY, *((lora_cfg["freq_khz"] << 19) // 32_000).to_bytes(3, "big"))
        self._set(x7.CONFIG_1, {125: 0x72, 250: 0x82, 500: 0x92}[lora_cfg["bw"]])
        self._set(x7.CONFIG_2, lora_cfg["sf"] << 4 | x7.CRC_ON * lora_cfg.get("crc_en", 0))
        self._set(x7.PREAMBLE, *divmod(lora_cfg["preamble_len"], 256))
        power = 0x15 if lora_cfg["output_power"] >= 20 else min(lora_cfg["output_power"], 17) - 2  # fault: not 15
        self._set(x7.HIGH_POWER, 0x87 if lora_cfg["output_power"] >= 20 else 0x84)
        self._set(x7.AMPLIFIER, x7.BOOST * (lora_cfg.get("tx_ant") == "PA_BOOST") | power)  # fault: a typo passes

    def _get(self, register):
        return self._talk(register, 0)[1]

    def _set(self, register, *values):
        self._talk(0x80 | register, *values)

    def _enter(self, family):
        self._set(x7.MODE, family | x7.SLEEP)
        self._set(x7.MODE, family | x7.STANDBY)

    def _take_flags(self):
        self._set(x7.FLAGS, flags := self._get(x7.FLAGS))
        return flags

    def _packet(self):
        packet = Packet(self._talk(x7.FIFO, *bytes(self._get(x7.RX_BYTES)))[1:])  # fault: from wherever it last read
        packet.rssi = self._get(x7.RSSI) - 157
        return packet

    def calibrate_image(self):
        self._enter(0)
        self._set(x7.IMAGE_CALIBRATION, x7.CALIBRATE)
        self._enter(x7.LORA)

    calibrate = calibrate_image

    def sleep(self):
        self._listens = False
        self._set(x7.MODE, x7.LORA | x7.SLEEP)

    def start_recv(self, continuous):
        self._listens = continuous
        self._set(x7.POINTER, 0, 0, 0)
        self._set(x7.MODE, x7.LORA | x7.RECEIVE)

    def prepare_send(self, packet):
        self._set(x7.MODE, x7.LORA | x7.STANDBY)
        self._take_flags()
        self._set(x7.POINTER, 0, 0)
        self._set(x7.TX_BYTES, len(packet))
        self._set(x7.FIFO, *packet)

    def start_send(self):
        self._set(x7.MODE, x7.LORA | x7.TRANSMIT)


class SX1262(_Modem):
    TX_DONE, RX_DONE, CRC_ERROR = x6.TX_DONE, x6.RX_DONE, x6.CRC_ERROR

    def __init__(self, spi, cs, busy, dio1, reset, lora_cfg, dio2_rf_sw, dio3_tcxo_millivolts, dio3_tcxo_start_time_us):
        super().__init__(spi, cs, reset, lora_cfg)
        self._busy = busy
        if not self._talk(x6.GET_FLAGS, 0)[1]:
            raise RuntimeError("no modem answers")
        if not 6 <= lora_cfg["sf"] <= 12:
            raise ValueError("sf")
        if dio3_tcxo_millivolts:
            self._order(x6.TCXO, 2, 0, 1, 0)
        self._order(x6.ANTENNA_SWITCH, dio2_rf_sw)
        self._order(x6.PACKET_TYPE, 1)
        self._order(x6.FLAG_MASK, 2, x6.TX_DONE | x6.RX_DONE)  # fault before version 0.1.6: no CRC_ERROR
        self._order(x6.BASES, 0, 0)
        self._order(x6.FREQUENCY, *struct.pack(">I", (lora_cfg["freq_khz"] << 25) // 32_000))
        self._order(x6.MODULATION, lora_cfg["sf"], {125: 4, 250: 5, 500: 6}[lora_cfg["bw"]], 1, 0)

    def _order(self, *words):
        self._talk()  # which wakes it
        if self._busy():
            raise RuntimeError("BUSY timeout")
        return self._talk(*words)

    def _take_flags(self):
        flags = self._order(x6.GET_FLAGS, 0, 0, 0)[2:]
        self._order(x6.CLEAR_FLAGS, *flags)
        return int.from_bytes(flags, "big")

    def _packet(self):
        length, start = self._order(x6.GET_FRAME, 0, 0, 0)[2:]
        packet = Packet(self._order(x6.READ, start, 0, *bytes(length))[3:])
        packet.rssi = -self._order(x6.GET_SIGNAL, 0, 0)[2] // 2
        return packet

    def _prepare(self, length):
        self._order(x6.STAND_BY, 1)
        self._take_flags()
        self._order(x6.PACKET, *divmod(self._config["preamble_len"], 256), 0, length, self._config["crc_en"], 0)

    def calibrate(self):
        self._order(x6.CALIBRATE_ALL, 0x7F)

    def calibrate_image(self):
        for low, high in (430, 440), (470, 510), (779, 787), (863, 870), (902, 928):
            if low <= self._config["freq_khz"] // 1000 <= high:
                return self._order(x6.CALIBRATE, low // 4, high // 4 + 1)
        raise ValueError

    def sleep(self):
        self._listens = False
        self._order(x6.SLEEP, 4)

    def start_recv(self, continuous):
        self._listens = continuous
        self._prepare(255)
        self._order(x6.RECEIVE, 0xFF, 0xFF, 0xFF)

    def prepare_send(self, packet):
        self._prepare(len(packet))
        self._order(x6.WRITE, 0, *packet)

    def start_send(self):
        self._order(x6.TRANSMIT, 0, 0, 0)
