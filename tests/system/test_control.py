"""violactl, the control socket, and the daemon as a process."""

import json
import os
import shutil
import signal
import socket
import subprocess

import pytest

from support import BUILD, MIB, ROOT, eventually, need, run
from support.daemon import free_port

CONFIG = """
    [disk a]
    path = 'a "1".img'
    size = 1M
    [memory b]
    size = 2M
    [concat c]
    on = a b
    [null spare]
    size = 1K
    [export e]
    on = c
"""


def test_status_json_has_the_promised_fields(viola):
    clients = [viola.start(CONFIG).connect(), viola.connect()]
    status = viola.status()
    assert [[node[key] for key in ("name", "type", "state", "size", "on", "jobs")]
            for node in sorted(status["nodes"], key=lambda node: node["name"])] == [
        ["a", "disk", "ok", MIB, [], []],
        ["b", "memory", "ok", 2 * MIB, [], []],
        ["c", "concat", "ok", 3 * MIB, ["a", "b"], []],
        ["spare", "null", "ok", 1024, [], []],
    ]
    assert viola.node("a")["path"] == f'{viola.folder}/a "1".img'
    assert [status["exports"][0][key] for key in ("name", "on", "state", "clients")] == [
        "e", "c", "ok", len(clients)
    ]
    assert [node["name"] for node in viola.status("c")["nodes"]] == ["a", "b", "c"]
    assert "did you mean 'spare'" in viola.ctl("status", "spar", expect=1).stderr


def test_check_and_status_draw_the_tree(viola):
    for output in viola.configure(CONFIG).ctl("check").stdout, viola.start().ctl("status").stdout:
        assert [line.split()[:2] for line in output.split("\n\n")[0].splitlines()] == [
            ["e", "export"], ["└─c", "concat"], ["├─a", "disk"], ["└─b", "memory"],
            ["spare", "null"],
        ]


def test_status_needs_a_daemon_but_not_a_correct_config(viola):
    assert "not running" in viola.configure(CONFIG).ctl("status", expect=1).stderr
    assert "not running" in json.loads(viola.ctl("--json", "status", expect=1).stdout)["error"]
    viola.start()
    viola.configure("this is [no config")
    assert viola.node("b")["state"] == "ok"


def test_layers_are_described_from_their_declarations():
    listing = run(BUILD / "violactl", "layers").stdout
    assert [line.split()[0] for line in listing.splitlines()] == sorted(
        path.name for path in (ROOT / "layers").iterdir()
    )
    for layer in json.loads(run(BUILD / "violactl", "layers", "--json").stdout)["layers"]:
        page = (ROOT / "layers" / layer["type"] / "README.md").read_text()
        text = run(BUILD / "violactl", "layers", layer["type"]).stdout
        for key in layer["keys"]:
            assert f"`{key['name']}`" in page and key["help"] in text
    assert "did you mean 'slice'" in run(BUILD / "violactl", "layers", "slize", expect=1).stderr


@pytest.mark.parametrize("command", [
    ["violactl"], ["violactl", "stauts"], ["violactl", "check", "extra"], ["violactl", "--what"],
    ["violactl", "status", "--force"], ["violad", "extra"], ["violad", "-c"],
])
def test_wrong_usage_exits_2(command):
    assert run(BUILD / command[0], *command[1:], expect=2).stderr


@pytest.mark.parametrize("message", [
    b"nonsense\n", b"[]\n", b'{"verb": 7}\n', b'{"verb": "dance"}\n',
    pytest.param(b"[" * 16384, id="deep"),
])
def test_a_bad_control_message_gets_an_error(viola, message):
    viola.start(CONFIG)
    with socket.socket(socket.AF_UNIX) as silent, socket.socket(socket.AF_UNIX) as client:
        for each in silent, client:
            each.connect(str(viola.folder / "run/control.sock"))
        client.sendall(message)
        assert json.loads(client.makefile().readline())["exit"] == 2
        assert viola.node("a")["state"] == "ok"


@pytest.mark.unsanitized("the sanitizers map too much to read")
def test_a_secret_is_wiped_before_the_answer_begins(viola):
    need(os.geteuid() == 0, "root, to read the daemon's memory")
    viola.start("".join(f"[null n{i}]\nsize = 1M\n" for i in range(4000)))
    secret = b"a passphrase".hex()
    with socket.socket(socket.AF_UNIX) as client:
        client.connect(str(viola.folder / "run/control.sock"))
        client.sendall(json.dumps({"verb": "status", "secret": secret}).encode() + b"\n")
        client.recv(1)
        memory = viola.writable_memory()
        rest = client.makefile().read()
        assert len(rest) > 2 * client.getsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF), (
            "the daemon was no longer sending")
    assert secret.encode() not in memory


def test_a_second_daemon_leaves_the_first_alone(viola):
    viola.start(CONFIG)
    assert "another violad" in run(BUILD / "violad", "-c", viola.config, expect=1).stderr
    assert viola.connect().get_size() == 3 * MIB


def test_an_address_that_is_taken_stops_the_start(viola, new_daemon):
    port = free_port()
    other = new_daemon().start("", f"listen = tcp:[::1]:{port}\nlisten = unix:run/nbd.sock")
    (viola.folder / "file").write_text("precious")
    for address in f"tcp:[::1]:{port}", f"unix:{other.socket}", "unix:file":
        viola.configure("", f"listen = {address}")
        assert "cannot listen" in run(BUILD / "violad", "-c", viola.config, expect=1).stderr
    assert other.socket.exists() and (viola.folder / "file").read_text() == "precious"


def test_a_blocked_log_does_not_stop_io(viola):
    viola.configure(CONFIG).ctl("init")
    ours, theirs = socket.socketpair()
    with ours, theirs:
        theirs.send(bytes(16 * MIB), socket.MSG_DONTWAIT)
        viola.process = subprocess.Popen([BUILD / "violad", "-c", viola.config], stderr=theirs)
        assert viola.wait_until_ready().connect().pread(1, 0) == b"\0"
        viola.stop()


@pytest.mark.unsanitized("the demo always runs the plain build")
@pytest.mark.timeout(900)
def test_the_demos_own_instructions_work_in_a_fresh_tree_without_root(viola):
    tree, user = viola.folder / "tree", []
    shutil.copytree(ROOT, tree, ignore=shutil.ignore_patterns("build", ".*"))
    if os.geteuid() == 0:
        run("chown", "-R", "nobody", viola.folder)
        user = ["setpriv", "--reuid=nobody", "--regid=nogroup", "--clear-groups"]
    with (viola.folder / "out").open("w") as output:
        demo = subprocess.Popen([*user, tree / "dev", "demo"], stdout=output, stderr=output,
                                env={**os.environ, "CMAKE_BUILD_TYPE": "Debug"})
    try:
        eventually(lambda: demo.poll() is not None
                   or "listening on" in (viola.folder / "out").read_text(), 800)
        lines = (viola.folder / "out").read_text().splitlines()
        assert demo.poll() is None, "\n".join(lines)
        commands = [line for line in lines if line.startswith(("    build/", "    nbd"))]
        assert len(commands) == 4
        for command in commands:
            run(*user, "sh", "-c", command, cwd=tree)
    finally:
        demo.send_signal(signal.SIGINT)
    assert demo.wait() == 0
