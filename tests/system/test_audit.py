"""`violactl access`."""

import json
import os

from support.daemon import free_port
from support.peers import local
from support.pki import add_keys

POOL = "[disk d]\npath = d.img\nsize = 64M\n[pool tank]\non = d\nvolume = db 1M\nvolume = web 1M\n"
ME, MY_GROUP = "user:root" if os.geteuid() == 0 else f"user:{os.geteuid()}", f"group:{os.getegid()}"


def audit(viola, *name):
    return json.loads(viola.ctl("--json", "access", *name).stdout)


def rows(viola, name):
    """Each client's right, its kinds of listener, and the text of the line that admits it."""
    def text(line):
        lines = viola.config.read_text().splitlines()
        return line if line == "default" else lines[int(line.split(":")[-1]) - 1]

    [entry] = audit(viola, name)["exports"]
    return {row["who"]: (row["access"], [each.split(":")[0] for each in row["through"]],
                         text(row["line"])) for row in entry["clients"]}


def listen():
    return f"listen = unix:run/nbd.sock\nlisten = tcp:127.0.0.1:{free_port()}\n"


def test_lines_and_the_default_on_each_listener(viola):
    viola.start(POOL + "[export db]\non = tank/db\nallow = anyone ro\nallow = 10.0.0.0/8\n"
                "allow = group:77\n[export web]\non = tank/web\n", listen())
    assert rows(viola, "db") == {"anyone": ("read", ["unix", "tcp"], "allow = anyone ro"),
                                 "10.0.0.0/8": ("write", ["tcp"], "allow = 10.0.0.0/8"),
                                 "group:77": ("write", ["unix"], "allow = group:77")}
    default = ("write", ["unix", "tcp"], "default")
    assert rows(viola, "web") == {"user:root": default, ME: default,
                                  MY_GROUP: ("write", ["unix"], "default")}
    assert "no export named 'dbx'" in viola.ctl("access", "dbx", expect=1).stderr


def test_a_wildcard_shows_what_it_serves_and_what_limits_that(viola):
    add_keys(viola.folder / "keys.psk", "bob")
    viola.start(POOL + "[export db]\non = tank/db\nallow = psk:bob\nallow = user:54321\n"
                "[export all]\non = tank/*\n", listen() + "tls-psk = keys.psk\ntls = allow")
    viola.ctl("snapshot", "tank/db@a")
    viola.ctl("clone", "tank/db@a", "tank/test")
    assert {tuple(entry["volumes"]): [limit["export"] for limit in entry["limited-by"]]
            for entry in audit(viola, "all")["exports"]} == {
                ("db", "test"): ["db"], ("db@a",): ["db"], ("web",): []}
    snapshot = rows(viola, "all/db@a")
    assert snapshot["psk:bob"] == ("read", ["unix", "tcp"], "allow = psk:bob")
    assert ME not in snapshot and "user:54321" not in snapshot
    assert rows(viola, "all/web")[ME] == ("write", ["unix"], "default")
    assert rows(viola, "all/web")["psk:(any)"] == ("write", ["unix", "tcp"], "default")
    assert local(viola).names() == ["all/web"]


def test_devices_the_writer_and_the_daemons_own_sockets(viola):
    port = free_port()
    viola.start(POOL + "[export db]\non = tank/db\nsingle-writer = yes\n"
                "[export web]\non = tank/web\ndevice = auto\n", f"metrics = localhost:{port}")
    writer = local(viola).go("db")
    assert writer.write() == 0
    text = viola.ctl("access").stdout
    for part in (f"through {viola.folder}/run/control.sock", "through /dev/viola/web",
                 f"system accounts and the daemon's user  through tcp:localhost:{port}",
                 "written by one host, and others are refused; now by "):
        assert part in text
    assert "asks: access" not in viola.log
