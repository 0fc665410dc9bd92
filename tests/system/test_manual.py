"""What the manual tells people to type, typed, with an installed tree."""

import json
import os
import re
import shutil
import sys

import pytest

from support import BUILD, KIB, MIB, ROOT, need, run
from support.host import Host, blocks
from support.pki import Authority
from support.views import as_csv, fetch, make_image, orders

FROM_RAID = "From raid to a log"


@pytest.fixture
def host(new_folder, cleanup):
    return Host(new_folder(), cleanup)


def with_quick_keys(script, after="key-group"):
    """Each disk that `plan` encrypts would take seconds to format."""
    return re.sub(r"(--encrypt [^>]*)>",
                  rf"\1| sed '/^{after}/a pbkdf = pbkdf2\\npbkdf-iterations = 1000' >", script)


@pytest.mark.slow
def test_the_runbook(host):
    steps = blocks("docs/runbook.md", "sh")
    monday, tuesday = os.urandom(20 * MIB), os.urandom(64 * KIB)

    def do(title):
        return host.sh(with_quick_keys(steps[title].pop(0))).stdout

    def write(data):
        client = host.connect("db")
        client.pwrite(data, 0)
        client.shutdown()

    def read():
        return fetch(host, "db")[:len(monday)]

    do("")
    write(monday)
    client = host.connect("db")
    host.make_disk("four", 100 * MIB)
    replace = steps["Replace a disk"][0]
    do("Replace a disk")
    assert host.node("tank-d1")["path"].endswith("four") and host.node("tank-log")["survives"] == 1

    before = host.node("tank")["capacity"]
    host.make_disk("six", 160 * MIB)
    host.sh(replace.replace("four", "six").replace("two", "four"))
    assert host.node("tank")["capacity"] > before + 16 * MIB
    host.sh("violactl wipe /dev/disk/by-id/four\n" + replace.replace("two", "six"))

    before = host.node("tank")["capacity"]
    host.make_disk("five", 256 * MIB)
    do("Add a disk")
    assert host.node("tank")["capacity"] > before + 64 * MIB
    assert do("Change the parity").endswith("survives=2\n")
    do("Remove a disk")
    assert len(host.node("tank-log")["members"]) == 3 and host.ctl("health")
    assert client.pread(len(monday), 0) == monday
    client.shutdown()

    do("Grow")
    assert host.export("db")["size"] == 150 * MIB
    before = host.node("tank")["capacity"]
    for name in ("one", "three", "four"):
        host.make_disk(name, 384 * MIB)
    do("Grow")
    assert host.node("tank")["capacity"] > before + 200 * MIB

    do("Back up incrementally")
    again = steps["Back up incrementally"][0].replace("monday", "tuesday")
    assert int(do("Back up incrementally").split()[-1]) >= len(monday)
    write(tuesday)
    assert len(tuesday) <= int(host.sh(again).stdout.split()[-1]) < MIB

    do("Restore")
    write(bytes(MIB))
    do("Restore")
    assert read() == tuesday + monday[len(tuesday):]
    do("Restore")
    assert read() == monday

    (host.folder / "etc/conf.d/tank.conf").unlink()
    do("Recover a lost config")
    assert read() == monday

    do("Move to a new host")
    for name in ("etc", "run", "state"):
        shutil.rmtree(host.folder / name)
    (host.folder / "etc").mkdir()
    do("Move to a new host")

    client = host.connect("db")
    assert "restarted" in do("Upgrade")
    assert client.pread(len(monday), 0) == monday
    assert [title for title in steps if steps[title]] == [FROM_RAID]


@pytest.mark.slow
@pytest.mark.parametrize("has_pool, is_encrypted", [(True, True), (True, False), (False, True)])
def test_the_runbooks_way_from_raid_to_a_log(host, has_pool, is_encrypted):
    """With --no-checksums, `plan` prints the stack of version 0.1.0."""
    *steps, reuse = blocks("docs/runbook.md", "sh")[FROM_RAID]
    steps = [*steps[:2], reuse] if has_pool else [*steps[2:], reuse.replace("tank.c", "new.c")]
    steps.insert(0, "(umask 077; echo key >/etc/viola/tank.key); touch /etc/viola/viola.conf\n"
                    "violactl plan --no-checksums --disks /dev/disk/by-id/{one,two,three} "
                    "--encrypt /etc/viola/tank.key " + "--snapshots --volume tank=32M " * has_pool
                 + ">/etc/viola/conf.d/tank.conf\nviolactl init; systemctl start viola")
    if not is_encrypted:
        steps = [step.replace("--encrypt /etc/viola/tank.key", "").replace("-crypt", "-raid")
                 for step in steps]
    for name in ("one", "two", "three"):
        host.make_disk(name, 64 * MIB)
    for name in ("four", "five"):
        host.make_disk(name, 256 * MIB)
    host.sh(with_quick_keys(steps.pop(0), after="key-file"))
    client, data = host.connect("tank"), os.urandom(8 * MIB)
    client.pwrite(data, 0)
    if has_pool:
        host.ctl("snapshot", "tank/tank@before")
    for index, step in enumerate(steps):
        host.sh(with_quick_keys(step))
        client.pwrite(step.encode().ljust(4 * KIB), index * 4 * KIB)
    expected = b"".join(step.encode().ljust(4 * KIB) for step in steps)
    expected += data[len(expected):]
    assert client.pread(len(data), 0) == expected
    client.shutdown()

    host.sh("systemctl stop viola; rm /dev/disk/by-id/{two,three}; systemctl start viola")
    types = [node["type"] for node in host.status()["nodes"]]
    assert "raid" not in types and types.count("crypt") == 3 * is_encrypted
    assert host.connect("tank").pread(len(data), 0) == expected
    if has_pool:
        assert host.connect("tank-snapshots/tank@before").pread(len(data), 0) == data


@pytest.mark.slow
def test_coming_from_other_tools(host):
    data = {name: os.urandom(4 * MIB) for name in ("vm.img", "disk.img", "home")}
    for name, contents in data.items():
        (host.folder / "srv" / name).write_bytes(contents)
    run("sfdisk", "-q", host.folder / "srv/disk.img", input="2048,2048\n")
    for scripts in blocks("docs/migrating.md", "sh").values():
        for script in scripts:
            host.sh(script)
    assert fetch(host, "vm") == data["vm.img"]
    assert fetch(host, "part") == data["disk.img"][MIB:2 * MIB]
    assert fetch(host, "tank-snapshots/test")[:4 * MIB] == data["home"]


EXAMPLES = sorted({path.name for path in (ROOT / "conf").glob("*.conf")} - {"cluster.conf"})


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_each_example_starts(host, name):
    """test_failover.py starts cluster.conf, and the guest's tests attach devices."""
    text = (host.folder / "usr/share/doc/viola/examples" / name).read_text()
    assert text.startswith("# ")
    make_image(host.folder, {"data/orders.csv": as_csv(orders(9))}, name="by-id/ext4")
    (host.folder / "etc/keys.psk").write_text(f"web:{'ab' * 32}\ndb:{'cd' * 32}\n")
    (host.folder / "etc/keys.psk").chmod(0o600)
    Authority(host.folder / "ca").server(host.folder / "etc/pki")
    (host.folder / "etc/demo.key").touch(0o600)
    (host.folder / "etc/demo.key").write_text("key")
    host.config.write_text(host.localize(text.replace("device = auto", "")))
    host.sh("violactl init; systemctl start viola")
    for node in host.status()["nodes"]:
        host.ctl("wait", node["name"])
    assert host.ctl("health").stdout == "all is well\n" and host.status()["exports"]


@pytest.mark.slow
@pytest.mark.unsanitized("the packages hold the plain build")
@pytest.mark.parametrize("source", ["package", "cmake"])
def test_an_installed_tree_runs_the_demo_by_its_own_instructions(viola, source):
    prefix = viola.folder / "usr"
    if source == "cmake":
        run("cmake", "--install", BUILD, "--prefix", prefix)
    else:
        packages = list(ROOT.glob("build/package/viola_*.deb"))
        need(packages, "the packages of ./dev package")
        run("dpkg-deb", "-x", packages[0], viola.folder)
    viola.programs, viola.config = prefix / "bin", viola.folder / "demo.conf"
    shutil.copy(prefix / "share/doc/viola/examples/demo.conf", viola.config)
    *steps, last = re.findall(r"(?m)^#   (.*)", viola.config.read_text())
    run("sh", "-ec", "\n".join(steps), cwd=viola.folder,
        env={**os.environ, "PATH": f"{viola.programs}:{os.environ['PATH']}"})
    assert last == "violad -c demo.conf"
    client = viola.start().connect("data")
    client.pwrite(b"a first write", 0)
    assert client.pread(13, 0) == b"a first write"
    assert not viola.status()["health"]
    assert str(ROOT) not in open(f"/proc/{viola.process.pid}/maps").read()


@pytest.mark.slow
def test_a_new_layer_builds_passes_its_test_and_goes_live(host):
    host.config.write_text("[memory m]\nsize = 1M\n[export e]\non = m\n")
    host.sh("systemctl start viola; violactl new-layer my-count")
    client = host.connect()
    output = host.sh("make test install CFLAGS+=-Werror", "my-count")
    assert "20 seeds" in output.stdout + output.stderr
    host.config.write_text("[memory m]\nsize = 1M\n[my-count c]\non = m\n[export e]\non = c\n")
    host.ctl("apply")
    client.pwrite(bytes(64 * KIB), 0)
    assert host.node("c")["large-writes"] == 1
    for name, reason in (("my-count", "already"), ("raid", "already"), ("../x", "small letter")):
        assert reason in host.sh(f"violactl new-layer {name}", expect=2).stderr
    assert "File exists" in host.sh("violactl new-layer srv", expect=1).stderr


@pytest.mark.slow
def test_the_layer_of_the_tutorial(host):
    page = "docs/writing-a-layer.md"
    assert len((ROOT / page).read_text().splitlines()) < 150
    (first,), (last,) = blocks(page, "sh").values()
    (simple,), (stateful,) = blocks(page, "c").values()
    source, disk = host.folder / "wipe/wipe.c", host.folder / "by-id/used-disk"
    disk.write_bytes(b"OLD!" * 4 * MIB)
    host.config.touch()
    host.sh(f"systemctl start viola\n{first}")

    source.write_text(simple)
    host.sh("make -B test CFLAGS+=-Werror", "wipe")
    source.write_text(stateful.replace("err = viola_commit(&transaction, 0);", ""))
    failure = host.sh("make -B test", "wipe", expect=2)
    assert re.search(r"seed \d+", failure.stdout + failure.stderr)

    source.write_text(stateful)
    host.sh(f"make clean\n{last}", "wipe")
    node = host.node("clean")
    assert fetch(host, "clean") == bytes(node["size"]) and node["erased"] == node["size"]
    assert disk.read_bytes().count(b"OLD!") * 4 <= 16 * MIB - node["size"]


def test_every_program_and_layer_has_a_manual_page(host):
    pages = {path.stem: path for path in (host.folder / "usr/share/man").glob("*/*")}
    layers = [layer["type"] for layer in json.loads(
        run(BUILD / "violactl", "--json", "layers").stdout)["layers"]]
    for name in ["violad", "violactl", "viola.conf", *(f"viola-{layer}" for layer in layers)]:
        assert f"NAME\n.LP\n{name} - " in pages[name].read_text().replace("\\-", "-")


def test_the_manual_has_every_verb_and_key():
    answer = json.loads(run(BUILD / "violactl", "--json", "--help").stdout)
    for verb in answer["verbs"]:
        page = ROOT / (f"layers/{verb['layer']}/README.md" if "layer" in verb
                       else "docs/commands.md")
        assert re.search(f"`(violactl )?{verb['name']}[ `]", page.read_text()), verb
    for layer in json.loads(run(BUILD / "violactl", "--json", "layers").stdout)["layers"]:
        page = (ROOT / f"layers/{layer['type']}/README.md").read_text()
        for key in layer["keys"]:
            assert f"`{key['name']}`" in page, (layer["type"], key["name"])


def test_links_in_the_manual_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("layers/*/*.md"),
                 *ROOT.glob("applets/*/*.md")]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page, path)
            titles = re.findall(r"(?m)^#+ (.*)", target.read_text()) if anchor else []
            assert not anchor or anchor in [
                re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles], (
                    page, anchor)


def test_the_example_test_for_contributors_passes(viola):
    (source,), = blocks("CONTRIBUTING.md", "python").values()
    defined = {}
    exec(source, {}, defined)
    example, = defined.values()
    example(viola)


@pytest.mark.parametrize("page", ["CONTRIBUTING.md", "docs/architecture.md"])
def test_the_paths_that_guide_contributors_exist(page):
    """Those with a capital letter or a star are patterns."""
    paths = re.findall(r"`((?:src|ctl|helpers|include|layers|tests)/[a-z0-9_./-]+)`",
                       (ROOT / page).read_text())
    assert paths and [path for path in paths if not (ROOT / path).exists()] == []


def test_quoted_messages_are_in_the_source():
    """These pages put only messages in double quotes. A word in capitals stands for a value."""
    source = "".join(path.read_text() for folder in ("src", "layers", "ctl", "helpers")
                     for path in (ROOT / folder).rglob("*.c"))
    source = re.sub(r'"\s*"', "", re.sub(r'"\s*PRI\w+', 'u"', source))
    for name in ("store", "service", "cluster", "replication", "monitoring", "security"):
        prose = re.sub(r"(?s)```.*?```|`.*?`", "", (ROOT / f"docs/{name}.md").read_text())
        quotes = re.findall(r'"([^"]+)"', " ".join(prose.split()))
        assert quotes
        for quote in quotes:
            words = re.split(r"\b[A-Z]{4,}\b", quote)
            assert re.search(r"%\S*?".join(map(re.escape, words)), source), (name, quote)


def test_the_headers_document_every_function():
    """Each stands in a paragraph that begins with a comment."""
    for header in (ROOT / "include/viola").iterdir():
        for paragraph in header.read_text().split("\n\n"):
            if re.search(r"(?m)^(VIOLA(_APPLET)?_API|static inline) ", paragraph):
                assert paragraph.startswith("/*"), f"{header.name}: {paragraph}"


def test_the_chart_shows_the_current_figures():
    page = (ROOT / "docs/performance.md").read_text()
    drawn = run(sys.executable, ROOT / "bench/chart.py", input=page).stdout
    assert "(performance.svg)" in page and drawn == (ROOT / "docs/performance.svg").read_text()
