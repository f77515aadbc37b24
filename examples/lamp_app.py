"""A street lamp: it dims by a schedule, meters its energy, and reports both. See docs/manual/folder.md.

It takes the messages `schedule 17:30=100 23:00=40 06:30=0`, and `dim 30`, which holds until the schedule's next step.
Its optional columns in site.csv are `pin` for the dimmer, `watts` and `report_seconds`.
"""

import json
import random
import re

SAVE_MS = 900_000  # a power cut loses the energy of at most so long


def parse(text):
    """Return a schedule as a sorted list of (minute of the day, percent), or raise ValueError."""
    found = [re.match(r"(\d+):([0-5]\d)=(\d+)$", word) for word in text.decode().split()]
    steps = sorted([int(each.group(part)) for part in (1, 2, 3)] for each in found) if all(found) else []
    if not (0 < len(steps) <= 48 and all(hour < 24 and level <= 100 for hour, _, level in steps)):
        raise ValueError("write a schedule as 17:30=100 23:00=40")
    return [(60 * hour + minute, level) for hour, minute, level in steps]


def dimmer(pin):
    try:
        from machine import PWM, Pin
    except ImportError:  # the emulator has no pins
        return None
    return PWM(Pin(int(pin)), freq=1000)


class Lamp:
    def __init__(self, node):
        self.node, self.watts = node, int(node.settings.get("watts", 40))
        self.pwm = dimmer(node.settings["pin"]) if "pin" in node.settings else None
        self.schedule = parse(node.store.get("schedule", b"17:00=100 23:00=50 07:00=0"))
        self.centijoules = int(node.store.get("energy", b"0").decode())
        self.level, self.step = 100, None  # until the time is known, light is the safer choice

    def each_second(self):
        self.centijoules += self.watts * self.level
        if (now := self.node.time()) is not None:
            minute = (now + self.node.utc_offset) // 60 % 1440
            step = ([each for each in self.schedule if each[0] <= minute] or self.schedule)[-1]
            if step != self.step:
                self.step, self.level = step, step[1]
        if self.pwm:
            self.pwm.duty_u16(self.level * 65535 // 100)

    def hear(self, sender, payload, reply_address):
        command, _, argument = payload.partition(b" ")
        try:
            if command == b"schedule":
                schedule, self.node.store["schedule"] = parse(argument), argument
                self.schedule, self.step = schedule, None
            elif command == b"dim" and argument.isdigit():
                self.level = min(int(argument.decode()), 100)
            else:
                raise ValueError("unknown command")
        except (ValueError, OSError) as error:
            self.node.report(json.dumps({"error": str(error)}))

    def save(self):
        self.node.store["energy"] = str(self.centijoules).encode()

    def report(self):
        self.node.report(f'{{"level": {self.level}, "energy_wh": {self.centijoules // 360_000}}}')


def setup(node):
    lamp, period_ms = Lamp(node), 1000 * int(node.settings.get("report_seconds", 60))
    node.on_packet = lamp.hear
    node.every(1000, lamp.each_second)
    node.every(SAVE_MS, lamp.save)
    node.timer(random.randrange(period_ms), lambda: node.every(period_ms, lamp.report))  # not everyone at once
