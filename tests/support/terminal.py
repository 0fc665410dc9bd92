"""Programs on a terminal."""

import os
import pty
import select
import subprocess
import time


class Terminal:
    def __init__(self, *command, **environment):
        self.fd, theirs = pty.openpty()
        self.seen = ""
        inherited = {key: value for key, value in os.environ.items() if key != "NO_COLOR"}
        self.process = subprocess.Popen(
            ["env", "--default-signal", "setsid", "-cw", *map(str, command)],
            stdin=theirs, stdout=theirs, stderr=theirs,
            env={**inherited, "TERM": "xterm", **environment})
        os.close(theirs)

    def _read(self):
        try:
            if select.select([self.fd], [], [], 0.1)[0]:
                self.seen += os.read(self.fd, 65536).decode(errors="replace")
            return True
        except OSError:
            return False

    def expect(self, text):
        """Forgets what it has seen up to there."""
        deadline = time.monotonic() + 60
        while text not in self.seen:
            assert self._read() and time.monotonic() < deadline, f"no {text!r} in {self.seen!r}"
        self.seen = self.seen.split(text, 1)[1]

    def type(self, text):
        os.write(self.fd, text.encode())

    def finish(self):
        while self._read():
            pass
        self.process.wait()
        os.close(self.fd)
        return self.seen
