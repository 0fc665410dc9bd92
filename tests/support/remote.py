"""NBD servers other than the daemon under test, and a wire that can be cut."""

import contextlib
import socket
import subprocess
import threading

from . import eventually


class Nbdkit:
    def __init__(self, socket_path, *arguments):
        self.socket, self.arguments, self.process = socket_path, arguments, None
        self.uri = f"nbd+unix:///?socket={socket_path}"

    def start(self, *arguments):
        self.arguments = arguments or self.arguments
        ready = self.socket.with_suffix(".pid")
        for stale in (self.socket, ready):
            stale.unlink(missing_ok=True)
        self.process = subprocess.Popen(
            ["nbdkit", "-f", "-U", self.socket, "-P", ready, *map(str, self.arguments)])
        eventually(ready.exists)
        return self

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()


class Relay:
    """Passes a Unix socket on to another. `cut` ends it, and `stall` holds its bytes back."""

    def __init__(self, path, target):
        self.path, self.target = path, target
        self.flowing, self.sockets = threading.Event(), []
        self.mend()

    def mend(self):
        self.flowing.set()
        if self.sockets:
            return
        listener = socket.socket(socket.AF_UNIX)
        listener.bind(str(self.path))
        listener.listen()
        self.sockets.append(listener)
        threading.Thread(target=self._accept, args=[listener], daemon=True).start()

    def stall(self):
        self.flowing.clear()

    def cut(self):
        self.path.unlink(missing_ok=True)
        ending, self.sockets = self.sockets, []
        for each in ending:
            with contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
        self.flowing.set()

    def passes(self, data):
        """For a subclass to see."""

    def dial(self):
        far = socket.socket(socket.AF_UNIX)
        far.connect(str(self.target))
        return far

    def _accept(self, listener):
        with contextlib.suppress(OSError), listener:
            while True:
                near = listener.accept()[0]
                self.sockets.append(near)
                try:
                    far = self.dial()
                except OSError:
                    near.close()
                    continue
                self.sockets.append(far)
                for pair in ([near, far], [far, near]):
                    threading.Thread(target=self._carry, args=pair, daemon=True).start()

    def _carry(self, source, sink):
        with contextlib.suppress(OSError):
            while data := source.recv(2**18):
                self.passes(data)
                self.flowing.wait()
                sink.sendall(data)
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)
