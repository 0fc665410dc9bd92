"""Clients that come from a chosen address or account, or through TLS."""

import os
import socket
import ssl
import struct

import nbd

from . import wire

POLICY, TLS_REQUIRED, SERVER = 0x80000002, 0x80000005, 2


class Peer(wire.Wire):
    """Sends raw bytes on a socket that is connected already."""

    def __init__(self, connected, flags=3):
        self.socket = connected
        self.socket.settimeout(60)
        assert self.receive(18) == b"NBDMAGICIHAVEOPT\0\3"
        self.send(struct.pack(">I", flags))

    def start_tls(self, folder=None, version=None):
        assert self.ask(wire.STARTTLS) == wire.ACK
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        context.options &= ~ssl.OP_IGNORE_UNEXPECTED_EOF
        context.maximum_version = version or ssl.TLSVersion.MAXIMUM_SUPPORTED
        if folder:
            context.load_cert_chain(folder / "client-cert.pem", folder / "client-key.pem")
        self.socket = context.wrap_socket(self.socket, suppress_ragged_eofs=False)
        return self

    def names(self):
        self.send(wire.option(wire.LIST))
        return sorted(data[4:4 + int.from_bytes(data[:4], "big")].decode()
                      for kind, data in self.option_replies() if kind == SERVER)

    def try_go(self, export="e"):
        """The type and the text of the last reply."""
        self.send(wire.option(wire.GO, wire.string(export.encode()) + b"\0\0"))
        kind, text = self.option_replies()[-1]
        return kind, text.decode()

    def write(self):
        return self.call(wire.WRITE, 0, 4, payload=b"mark")


def tcp_socket(family, uid=None):
    """The kernel reports the user who created a socket."""
    own = os.geteuid()
    os.seteuid(own if uid is None else uid)
    try:
        return socket.socket(family)
    finally:
        os.seteuid(own)


def from_address(source, port, uid=None):
    connection = tcp_socket(socket.AF_INET6 if ":" in source else socket.AF_INET, uid)
    connection.bind((source, 0))
    connection.connect(("::1" if ":" in source else "127.0.0.1", port))
    return Peer(connection)


def connect_as(path, uid=None, gid=None, groups=()):
    """A child connects a shared socket, so the kernel reports the child's account."""
    connection = socket.socket(socket.AF_UNIX)
    if uid is None:
        connection.connect(str(path))
        return connection
    child = os.fork()
    if not child:
        code = 255
        try:
            os.setgroups(groups)
            os.setgid(uid if gid is None else gid)
            os.setuid(uid)
            code = connection.connect_ex(str(path))
        finally:
            os._exit(code)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if code:
        raise OSError(code, os.strerror(code))
    return connection


def local(daemon, *account):
    return Peer(connect_as(daemon.socket, *account))


def over_tls(daemon, export="e", certificates=None, keys=None, identity=None):
    client = nbd.NBD()
    client.set_tls(nbd.TLS_REQUIRE)
    client.set_export_name(export)
    client.add_meta_context("base:allocation")
    if keys:
        client.set_tls_psk_file(str(keys))
        client.set_tls_username(identity)
    else:
        client.set_tls_certificates(str(certificates))
    client.connect_unix(str(daemon.socket))
    return client
