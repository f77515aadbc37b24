"""What the scripts on a flashed Cortex-M3 board share. Importing this puts the board's firmware on the path.

/job.json has the label and the hellos. A line of /cases has a next hop, an address, a frame, and that frame passed on.
"""

import json
import os
import sys
from hashlib import sha256

KEY = b"0123456789abcdef"
INNER, OUTER = (bytes(byte ^ pad for byte in KEY + bytes(64 - len(KEY))) for pad in (0x36, 0x5C))
(HOME,) = ["/hoplabel/" + name for name in os.listdir("/hoplabel") if name != "state"]

sys.path.insert(0, HOME)
with open("/job.json") as file:
    JOB = json.load(file)


def sealed(frame):
    return frame + sha256(OUTER + sha256(INNER + frame).digest()).digest()[:8]


def hellos():
    """Yield each neighbour's hello, with its port."""
    for place, hello in enumerate(JOB["hellos"]):
        yield bytes.fromhex(hello), JOB["neighbours"][place] + 1


def cases():
    with open("/cases") as lines:
        for line in lines:
            hop, *texts = line.split()
            yield [int(hop)] + [bytes.fromhex(text) for text in texts]
