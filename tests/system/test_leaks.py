"""What lies above `crypt` reaches no disk as plain text, and other users learn nothing."""

import stat

import pytest

from support import eventually
from support.daemon import free_port
from support.pki import Authority
from support.plugins import compile_plugin
from support.replica import Pair

MARK = b"this is a secret"
DATA = MARK * 4096


def disk(name):
    return f"[disk {name}]\npath = {name}.img\nsize = 48M\n"


def crypt(name, on):
    return f"[crypt {name}]\non = {on}\nkey-file = key\npbkdf = pbkdf2\npbkdf-iterations = 1000\n"


SECRET = disk("d") + crypt("c", "d")
EXPORT = "[export e]\non = top\n"
VOLUME = "volume = v 4M\n[export e]\non = top/v\n"
CACHE = "[cache top]\non = c\nwith = {}\nmode = write-back\ndestage-after = 600s\n" + EXPORT
ABOVE = {
    "write-through": "[cache top]\non = c\nwith = {}\n" + EXPORT,
    "write-back": CACHE,
    "checksum": "[checksum top]\non = c\nmetadata = {}\n" + EXPORT,
    "pool": "[pool top]\non = c\nmetadata = {}\n" + VOLUME,
    "on a volume": "[pool p]\non = c\nvolume = v 4M\n[cache top]\non = p/v\nwith = {}\n" + EXPORT,
}


@pytest.fixture
def viola(viola):
    (viola.folder / "key").write_text("key")
    return viola


def holders(viola):
    """The names of the files on the disk that have the mark."""
    return [path.name for path in viola.folder.rglob("*")
            if stat.S_ISREG(path.lstat().st_mode) and MARK in path.read_bytes()]


def holds_data(viola):
    return viola.connect().pread(len(DATA), 0) == DATA


@pytest.mark.parametrize("kind", ABOVE)
def test_a_plain_child_above_crypt_is_refused_in_a_new_hierarchy(viola, kind):
    viola.configure(SECRET + disk("x") + ABOVE[kind].format("x"))
    error = viola.ctl("init", expect=1).stderr.splitlines()[-1]
    assert "would reach 'x' as plain text; put a crypt node on 'x'" in error
    assert "'allow-weaker = yes' on 'top'" in error and not (viola.folder / "x.img").exists()


def test_a_plain_child_is_refused_above_a_volume_in_use(viola):
    viola.start(SECRET + "[export e]\non = c\n").connect().pwrite(DATA, 0)
    viola.configure(SECRET + disk("x") + CACHE.format("x"))
    assert "as plain text" in viola.ctl("init", expect=1).stderr and holds_data(viola)


@pytest.mark.slow
@pytest.mark.parametrize("side", [disk("y") + crypt("x", "y"), "[memory x]\nsize = 32M\n"],
                         ids=["encrypted", "ram"])
@pytest.mark.parametrize("kind", ["write-through", "checksum"])
def test_an_encrypted_child_or_one_in_ram_is_taken(viola, kind, side):
    viola.configure("").start().configure(SECRET + side + ABOVE[kind].format("x"))
    assert "plain text" not in viola.ctl("init").stderr
    viola.connect().pwrite(DATA, 0)
    assert holds_data(viola) and not holders(viola) and viola.node("top")["state"] == "ok"


def test_a_ram_disk_under_a_cache_on_a_plain_disk_does_not_count_as_ram(viola):
    side = "[memory m]\nsize = 32M\n" + disk("f") + "[cache x]\non = m\nwith = f\n"
    viola.configure(SECRET + side + CACHE.format("x"))
    assert "would reach 'x' as plain text" in viola.ctl("init", expect=1).stderr


def test_a_plain_cache_with_dirty_blocks_opens_and_can_be_replaced(viola):
    plain = SECRET + disk("x") + CACHE.format("x")
    client = viola.start(plain.replace("mode =", "allow-weaker = yes\nmode =")).connect()
    client.pwrite(DATA, 0)
    client.flush()
    assert viola.node("top")["dirty"] and viola.status()["health"] == 0
    viola.cut_power()
    viola.forget_last_good_config()
    viola.configure(plain).ctl("check")
    assert holds_data(viola.start()) and "'x' as plain text" in viola.ctl("health", expect=1).stdout

    viola.configure(SECRET + "[export e]\non = c\n").ctl("apply")
    (viola.folder / "x.img").unlink()
    viola.configure(SECRET + disk("x") + crypt("cx", "x") + CACHE.format("cx")).ctl("init")
    assert holds_data(viola) and not holders(viola) and viola.status()["health"] == 0


def test_unflushed_writes_outlast_a_crash_but_never_lie_in_a_run_dir_on_disk(viola):
    viola.start(SECRET + disk("b") + crypt("cb", "b") + "[log top]\non = c cb\n" + VOLUME)
    viola.connect().pwrite(DATA, 0)
    viola.kill()
    (tail,) = (path.resolve() for path in viola.folder.glob("run/tails/*"))
    assert MARK in tail.read_bytes() and stat.S_IMODE(tail.stat().st_mode) == 0o600
    assert not holders(viola) and holds_data(viola.start())
    viola.stop()
    assert not tail.exists()


def test_a_tail_in_ram_goes_with_its_run_dir(viola):
    viola.start(SECRET + "[pool top]\non = c\n" + VOLUME).connect().pwrite(DATA, 0)
    (tail,) = (path.resolve() for path in viola.folder.glob("run/tails/*"))
    viola.cut_power()
    assert viola.start().export()["state"] == "ok" and not tail.exists()


def test_what_the_daemon_creates_is_private_under_any_umask(viola):
    viola.configure("").start(umask=0)
    viola.configure(disk("a") + disk("b") + "[raid m]\non = a b\nlevel = 1\n[pool top]\non = m\n"
                    + VOLUME).ctl("init")
    viola.connect().pwrite(DATA, 0)
    made = [*viola.folder.glob("*.img"), *viola.folder.glob("run/**/*"),
            *viola.folder.glob("state/**/*")]
    assert len(made) > 8
    assert not [path for path in made if not path.is_socket() and path.stat().st_mode & 0o077]


POOL = "[pool tank]\non = {}\n{}\n[export all]\non = tank/*\n"


@pytest.mark.slow
@pytest.mark.parametrize("far_text, keys, is_sent", [
    (disk("d") + POOL.format("d", ""), "", False),
    (disk("d") + POOL.format("d", ""), "allow-weaker = yes", True),
    (SECRET + POOL.format("c", ""), "", True),
], ids=["plain", "meant", "encrypted"])
def test_an_encrypted_pool_replicates_only_to_another(viola, new_daemon, far_text, keys, is_sent):
    far = new_daemon()
    (far.folder / "key").write_text("far key")
    pair = Pair(viola, far, SECRET + POOL.format("c", f"volume = db 4M\n{keys}"), far_text)
    viola.connect("all/db").pwrite(DATA, 0)
    result = pair.replicate(expect=not is_sent)
    if is_sent:
        pair.assert_in_step()
    else:
        assert "as plain text" in result.stderr and not holders(far)


@pytest.mark.parametrize("host", ["*", "0.0.0.0", "[::]", "192.0.2.7", "example.org"])
def test_metrics_beyond_loopback_are_asked_for_by_name(viola, host):
    line = f"metrics = {host}:9809\n"
    assert "'metrics-public = yes'" in viola.configure("", line).ctl("check", expect=2).stderr
    viola.configure("", line + "metrics-public = yes").ctl("check")


@pytest.mark.parametrize("host, is_local", [
    ("localhost", True), ("127.0.0.9", True), ("[::1]", True), ("192.0.2.7", False),
    ("[2001:db8::1]", False), ("127.0.0.1.example.org", False), ("localhost.example.org", False),
])
def test_plain_http_to_etcd_beyond_loopback_is_asked_for_by_name(viola, host, is_local):
    section = f"[cluster c]\nhost = a\netcd = http://localhost:1 http://{host}:2379\n"
    result = viola.configure("", section).ctl("check", expect=0 if is_local else 2)
    assert is_local or "'allow-http = yes'" in result.stderr
    viola.configure("", section + "allow-http = yes").ctl("check")


@pytest.mark.parametrize("section", ["[nbd n]\nuri = nbds://bob:hunter2@localhost/e",
                                     "[nbd n]\nuri = ftp://bob:hunter2@localhost/e",
                                     "[cluster c]\netcd = https://bob:hunter2@localhost:1"])
def test_a_password_in_a_uri_is_refused_and_not_repeated(viola, section):
    error = viola.configure("", section).ctl("check", expect=2).stderr
    assert "password" in error and "hunter2" not in error


@pytest.mark.parametrize("query, cause", [
    ("", "add tls-certificates=FOLDER"), ("?tls-certificates=absent", "no readable ca-cert.pem"),
    ("?tls-certificates=ours/host", "certificate verification"),
])
def test_a_sink_and_a_replication_verify_their_server(viola, new_daemon, query, cause):
    far, port = new_daemon(), free_port()
    Authority(far.folder / "theirs").server(far.folder / "pki")
    Authority(viola.folder / "ours").client("host")
    far.start("[memory top]\nsize = 1M\n" + EXPORT, f"tls-dir = pki\nlisten = tcp:localhost:{port}")
    uri = f"nbds://localhost:{port}/e{query}"
    viola.start(f"[nbd n]\nuri = {uri}\n" + disk("d") + POOL.format("d", "volume = db 4M"))
    eventually(lambda: cause in viola.node("n")["reason"], explain=viola.status)
    assert cause in viola.ctl("replicate", "tank/db", uri, expect=1).stderr


def test_a_plain_metadata_node_can_move_onto_an_encrypted_one(viola):
    def config(metadata, more):
        return SECRET + more + ABOVE["pool"].format(metadata)

    viola.start(config("x\nallow-weaker = yes", disk("x"))).connect().pwrite(DATA, 0)
    target = disk("y").replace("48M", "64M") + crypt("cy", "y")
    viola.configure(config("go", disk("x") + target + "[move go]\non = x cy\n")).ctl("init")
    viola.ctl("wait", "go")
    viola.configure(config("cy", target)).ctl("apply")
    assert holds_data(viola) and viola.status()["health"] == 0


def test_a_layers_secret_key_is_neither_printed_nor_put_in_etcd(viola):
    compile_plugin(viola.folder, "mine", """
        struct s { const char *word; };
        static int io(struct viola_node *n, const struct viola_request *r) { return 0; }
        VIOLA_LAYER(.name = "mine", .children = {1, 1}, .state_size = sizeof(struct s), .io = io,
                    .params = VIOLA_PARAMS(VIOLA_TEXT(struct s, word, "", .flags = VIOLA_SECRET)));
    """)
    text = "[null n]\nsize = 1M\nread-only = yes\n[mine m]\non = n\nword = hunter{}\n"
    viola.start(text.format(2), "layer-dir = .").configure(text.format(3), "layer-dir = .")
    shown = viola.ctl("--json", "check").stdout + viola.ctl("apply").stdout
    assert "mine m: word" in shown
    assert "hunter" not in shown + viola.log + viola.ctl("events").stdout + str(viola.status())

    clustered = "layer-dir = .\n[cluster c]\nhost = a\netcd = http://localhost:1"
    assert "in etcd" in viola.configure(text, clustered).ctl("check", expect=2).stderr
    viola.configure(text + "allow-weaker = yes", clustered).ctl("check")
