"""An NBD client that sends exactly the bytes that it is told to."""

import socket
import struct

READ, WRITE, DISC, FLUSH, TRIM, CACHE, ZERO, BLOCK_STATUS = range(8)
EXPORT_NAME, ABORT, LIST, STARTTLS, INFO, GO, STRUCTURED = 1, 2, 3, 5, 6, 7, 8
LIST_CONTEXT, SET_CONTEXT = 9, 10
ACK, CONTEXT = 1, 4
UNSUP, INVALID, UNKNOWN, TOO_BIG = (0x80000000 + code for code in (1, 3, 6, 9))
EPERM, EIO, EINVAL, ENOSPC = 1, 5, 22, 28


def string(data):
    return struct.pack(">I", len(data)) + data


def option(kind, data=b""):
    return b"IHAVEOPT" + struct.pack(">I", kind) + string(data)


def request(kind, offset=0, length=0, flags=0, cookie=0):
    return struct.pack(">IHHQQI", 0x25609513, flags, kind, cookie, offset, length)


class Wire:
    def __init__(self, daemon, flags=3, port=None):
        self.socket = socket.socket(socket.AF_INET6 if port else socket.AF_UNIX)
        self.socket.connect(("::1", port) if port else str(daemon.socket))
        self.socket.settimeout(60)
        assert self.receive(18) == b"NBDMAGICIHAVEOPT\0\3"
        if flags is not None:
            self.send(struct.pack(">I", flags))

    def send(self, data):
        self.socket.sendall(data)

    def receive(self, length):
        data = bytearray()
        while len(data) < length:
            more = self.socket.recv(min(length - len(data), 2**20))
            if not more:
                raise EOFError
            data += more
        return bytes(data)

    def option_replies(self):
        replies = []
        while not replies or 1 < replies[-1][0] < 0x80000000:
            _, _, kind, length = struct.unpack(">QIII", self.receive(20))
            replies.append((kind, self.receive(length)))
        return replies

    def ask(self, kind, data=b""):
        """The type of the last reply."""
        self.send(option(kind, data))
        return self.option_replies()[-1][0]

    def go(self, export="e"):
        assert self.ask(GO, string(export.encode()) + b"\0\0") == ACK
        return self

    def reply(self):
        """The error and cookie of a simple reply."""
        magic, error, cookie = struct.unpack(">IIQ", self.receive(16))
        assert magic == 0x67446698
        return error, cookie

    def call(self, kind, offset=0, length=0, flags=0, payload=b""):
        self.send(request(kind, offset, length, flags) + payload)
        return self.reply()[0]

    def read(self, offset, length):
        assert self.call(READ, offset, length) == 0
        return self.receive(length)

    def is_closed(self):
        """Reads until the end, and times out if there is none."""
        try:
            while self.socket.recv(2**20):
                pass
        except ConnectionResetError:
            pass
        return True

    def disconnect(self):
        """In good order, and returns once the server has noticed."""
        self.send(request(DISC))
        self.is_closed()
        self.close()

    def close(self):
        self.socket.close()
