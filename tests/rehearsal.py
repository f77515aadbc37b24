"""A host on an emulated gateway's line, with no socket and no wall clock between them."""

from unittest import mock

import hoplabel
from codec.line import ANSWER, decode_segment, encode_segment
from codec.support.errors import FormatError
from codec.support.progress import silent
from emulator import experiment
from hoplabel.gateway import calls, session
from hoplabel.gateway.line import Line


class Host:
    """Each segment takes 10 ms. `noise` may change the bytes, either way."""

    def __init__(self, bundle, advance, board):
        self.bundle, self.seconds, self.noise = bundle, 0.0, lambda data: data
        self._advance, self._board = advance, board

    def wait(self, seconds):
        self.seconds += seconds
        self._advance(round(seconds * 1e6))

    def ask(self, segment):
        self.wait(0.01)
        for line in self.noise(self._board(self.noise(b"\n" + encode_segment(segment) + b"\r\n"))).split(b"\n"):
            try:
                answer = decode_segment(line)
            except FormatError:
                continue
            return answer._replace(kind=answer.kind ^ ANSWER)
        return None

    def session(self, on_up=None):
        def on_silence(seconds):
            assert self.seconds < 100_000, "the board never answers"

        return session.Session(self.bundle, Line(self, on_silence), on_up)

    def call(self, names=None, seconds=None, group=None):
        """Without names, to the whole group, or to all but the gateway."""
        opened = self.session()
        names = names or [name for name in calls.members(self.bundle, group) if name != opened.gateway]
        return calls.Call(opened, names, seconds, silent)

    def listen(self, seconds):
        got, end = [], self.seconds + seconds
        opened = self.session(lambda *arrival: got.append(arrival))
        while self.seconds < end:
            opened.step()
        return got


def rehearse(bundle, script, **options):
    """Returns what `script(host)` does, and the run's results."""
    outcome = []

    class Server:
        url = "nowhere"

        def __init__(self, port):
            self.close = lambda: None

        def run(self, advance, board, *pace):
            host = Host(bundle, advance, board)
            clock = mock.Mock(monotonic=lambda: host.seconds, sleep=host.wait)
            with mock.patch.object(calls, "time", clock), mock.patch.object(session, "monotonic", clock.monotonic):
                outcome.append(script(host))

    with mock.patch.object(experiment, "Server", Server):
        results = hoplabel.emulate(bundle, serve=0, **options)
    return outcome[0], results
