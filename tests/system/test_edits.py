"""Edits that cannot be done, or that lower protection, and `init --force`."""

import os
import shutil

import pytest

from support import BUILD, KIB, MIB, eventually, run
from support.images import digests
from support.terminal import Terminal

DATA = os.urandom(64 * KIB)


def disks(names, size="24M"):
    return "".join(f"[disk {name}]\npath = {name}.img\nsize = {size}\n" for name in names)


def crypt(name, on):
    return (f"[crypt {name}]\non = {on}\nkey-file = key\npbkdf = pbkdf2\n"
            "pbkdf-iterations = 1000\n")


def array(members="abc", level=5, more=""):
    """With a checksum beneath each member, and a pool above."""
    return (disks(members) + "".join(f"[checksum s{name}]\non = {name}\n" for name in members)
            + f"[raid md]\non = {' '.join(f's{name}' for name in members)}\nlevel = {level}\n"
            + f"{more}\n[pool tank]\non = md\nvolume = db 2M\n[export e]\non = tank/db\n")


def serve(viola, text):
    (viola.folder / "key").write_text("key")
    viola.configure(text).ctl("init")
    viola.start().connect().pwrite(DATA, 0)
    return viola


def has_data(viola):
    return viola.connect().pread(len(DATA), 0) == DATA


def images(viola):
    return {path.name for path in viola.folder.glob("*.img")}


def assert_refused_everywhere(viola, edit, cause):
    """It ends with a daemon that has started on the edit, as after a boot."""
    before = images(viola)
    viola.configure(edit)
    for verb in (["check"], ["apply", "--dry-run"], ["apply"], ["init"], ["restart"]):
        result = viola.ctl(*verb, expect=None)
        assert result.returncode and cause in result.stderr, (verb, result.stderr)
        assert "--force" not in result.stderr
    assert has_data(viola)
    viola.stop()
    contents = digests(viola.folder)
    assert cause in viola.ctl("init", expect=1).stderr
    assert digests(viola.folder) == contents and images(viola) == before
    shutil.rmtree(viola.folder / "run")
    (problem,) = viola.start().status()["problems"]
    assert cause in problem["reason"] and viola.ctl("health", expect=1) and has_data(viola)


POOL = "[pool tank]\nvolume = db 2M\non = {}\n[export e]\non = tank/db\n"
IMPOSSIBLE = {
    "fourth disk": (array(), array("abcd"), "formatted with 3 children, and has 4"),
    "level": (array(), array(level=4), "formatted with level = 5"),
    "chunk": (array(), array(more="chunk = 64K"), "formatted with chunk = 256K"),
    "metadata": (array(), array(more="metadata = m") + disks("m"), "without a 'metadata' node"),
    "hash": (array(), array().replace("on = a\n", "on = a\nhash = md5\n"), "with hash ="),
    "type": (disks("a") + POOL.format("a"),
             disks("a") + POOL.format("a").replace("[pool tank]", "[log tank]\nparity = 0"),
             "belongs to the pool node 'tank'"),
    "member with data": (disks("ab") + POOL.format("a b"), disks("ab") + POOL.format("a"),
                         "still needs 'b'"),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", IMPOSSIBLE)
def test_an_impossible_edit_is_refused_and_a_start_serves_the_last_good_graph(viola, kind):
    good, edit, cause = IMPOSSIBLE[kind]
    assert_refused_everywhere(serve(viola, good), edit, cause)
    viola.kill()
    assert has_data(viola.start()) and viola.status()["health"] == 1
    viola.configure(good).ctl("apply")
    assert viola.status()["health"] == 0 and has_data(viola)


@pytest.mark.slow
@pytest.mark.parametrize("before, after", [
    (crypt("n", "a"), crypt("n", "a") + "cipher = aes-cbc-plain64\n"),
    ("[slice n]\non = a\n", "[slice n]\non = a\noffset = 4M\n"),
    ("[pass n]\non = a\n", "[pass n]\non = sum\n[track sum]\non = a\n"),
], ids=["cipher", "offset", "inserted"])
def test_a_start_goes_back_from_an_edit_that_only_the_disks_refuse(viola, before, after):
    rest = disks("a", "40M") + POOL.format("n")
    serve(viola, rest + before).stop()
    (problem,) = viola.configure(rest + after).start().status()["problems"]
    assert "the edit of the config is refused" in problem["reason"] and has_data(viola)


def window(offset):
    return f"[slice w]\non = a\noffset = {offset}\nsize = 24M\n"


PLAIN = "[crypt n]\non = a\nkey-file = key\nformat = plain\nhash = sha256\n"
REMAPPED = {
    "plain cipher": (PLAIN + POOL.format("n"), "hash =", "cipher = aes-cbc-plain64\nhash ="),
    "cipher": (crypt("n", "a") + POOL.format("n"), "pbkdf =", "cipher = aes-cbc-plain64\npbkdf ="),
    "slice": (window("1M") + POOL.format("w"), "offset = 1M", "offset = 9M"),
    "second label": (window("1M") + POOL.format("w"), "offset = 1M", "offset = 2M"),
    "header": (window("1M") + crypt("n", "w") + "[export e]\non = n\n", "= 1M", "= 20M"),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", REMAPPED)
def test_no_verb_writes_by_another_cipher_or_a_moved_slice(viola, kind):
    layers, old, new = REMAPPED[kind]
    good = disks("a", "48M") + layers
    (viola.folder / "key").write_text("key")
    viola.configure(good).ctl("init", *(["--force", "tank"] if kind == "plain cipher" else []))
    viola.start().connect().pwrite(DATA, 0)
    viola.configure(good.replace(old, new))
    for verb in (["apply"], ["apply", "--force"], ["init"]):
        viola.ctl(*verb, expect=1)
        assert has_data(viola)
    viola.stop()
    before = digests(viola.folder)
    viola.ctl("init", expect=None)
    assert digests(viola.folder) == before
    assert has_data(viola.start()) and viola.status()["health"] == 1


def test_without_a_last_good_config_a_second_label_is_not_taken_for_the_first(viola):
    good = disks("a", "48M") + window("1M") + POOL.format("w")
    serve(viola, good).stop()
    shutil.rmtree(viola.folder / "state")
    before = digests(viola.folder)
    viola.configure(good.replace("offset = 1M", "offset = 2M")).ctl("init", expect=1)
    assert "'w' starts 1M after the start" in viola.start().node("tank")["reason"]
    viola.stop()
    assert digests(viola.folder) == before


def test_the_last_good_member_of_a_degraded_array_cannot_be_taken_out(viola):
    serve(viola, array()).ctl("fail", "md", "sa")
    assert "still needs 'sb'" in viola.configure(array("adc")).ctl("init", expect=1).stderr
    assert "d.img" not in images(viola)
    viola.configure(array("dbc")).ctl("init")


def test_a_replacement_that_is_far_too_small_is_refused_before_it_is_made(viola):
    serve(viola, array()).ctl("fail", "md", "sa")
    viola.configure(array("dbc").replace("24M", "12M", 1))
    for verb in (["apply", "--dry-run"], ["init"]):
        assert "'sd' is too small" in viola.ctl(*verb, expect=1).stderr
    assert "d.img" not in images(viola)


def test_the_last_good_graph_never_opens_a_disk_that_the_file_lacks(viola):
    other = disks("x") + "[export other]\non = x\n"
    serve(viola, array("abcd") + other).stop()
    before = digests(viola.folder)
    status = viola.configure(array("abc") + other).start().status()
    assert "d" not in {node["name"] for node in status["nodes"]} and status["health"] == 2
    assert viola.export("other")["state"] == "ok"
    viola.stop()
    assert digests(viola.folder)[viola.folder / "d.img"] == before[viola.folder / "d.img"]
    assert has_data(viola.configure(array("abcd")).start())


def test_all_but_the_refused_layers_follow_the_file(viola):
    serve(viola, array() + disks("x") + "[export gone]\non = tank/*\n").stop()
    viola.configure(array("abcd") + "read-only = yes\n[null n]\nsize = 1M\n[export new]\non = n\n")
    status = viola.start().status()
    assert {export["name"] for export in status["exports"]} == {"e", "new"}
    assert "x" not in {node["name"] for node in status["nodes"]}
    assert viola.connect().is_read_only() and has_data(viola)


@pytest.mark.slow
@pytest.mark.parametrize("layers, is_served", [
    ("[slice new]\non = md\noffset = 8M\n[pass top]\non = new\n", False),
    (crypt("new", "md") + "[pass top]\non = new\n", False),
    ("[pass new]\non = md\nread-only = yes\n[pass top]\non = new\n", False),
    ("[pass new]\non = md\n[pass top]\non = new\n", True),
], ids=["slice", "crypt", "read-only", "pass"])
@pytest.mark.parametrize("exported", ["top", "other"])
def test_an_export_never_shows_other_bytes_than_the_file_means(viola, layers, is_served, exported):
    serve(viola, array().split("[pool")[0] + "[pass top]\non = md\n[export e]\non = top\n").stop()
    viola.configure(array("abcd").split("[pool")[0] + layers.replace("top", exported)
                    + f"[export e]\non = {exported}\n")
    assert bool(viola.start().status()["exports"]) == is_served
    assert has_data(viola) if is_served else "export 'e' is not served" in viola.log


def test_new_disks_may_have_another_layout(viola):
    serve(viola, array()).stop()
    for name in images(viola):
        (viola.folder / name).unlink()
    viola.configure(array("abcd", level=6)).ctl("init")
    assert viola.start().status()["health"] == 0


MIRROR = disks("ab") + "[raid m]\non = a b\nlevel = 1\n"
SECRET = disks("ab", "40M") + crypt("ca", "a") + crypt("cb", "b")
EXPORT = "[export e]\non = top\n"
VOLUME = "volume = v 2M\n[export e]\non = top/v\n"
PLAIN, BARE = "would reach 'x' as plain text", "but 'x' survives 0"
# The sections beneath, those of the top before and after, and the cause.
WEAKER = {
    "pool on mirror": (MIRROR, "[pool top]\non = m\n" + VOLUME, "on = m x", BARE),
    "pool on crypt": (SECRET, "[pool top]\non = ca\n" + VOLUME, "on = ca x", PLAIN),
    "log": (SECRET, "[log top]\non = ca cb\n" + VOLUME, "on = ca cb x", PLAIN),
    "concat": (MIRROR, "[concat top]\non = m\n" + EXPORT, "on = m x", BARE),
    "leg": (SECRET, "[raid top]\non = ca cb\nlevel = 1\n" + EXPORT, "on = ca cb x", PLAIN),
    "spare": (SECRET, "[raid top]\non = ca cb\nlevel = 1\n" + EXPORT, "on = ca cb\nspare = x",
              PLAIN),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", WEAKER)
def test_a_weaker_child_is_taken_only_if_the_config_says_so(viola, kind):
    beneath, top, children, cause = WEAKER[kind]
    header, _, rest = top.split("\n", 2)
    edit = beneath + disks("x") + f"{header}\n{children}\n{rest}"
    assert_refused_everywhere(serve(viola, beneath + top), edit, cause)
    viola.configure(edit.replace(header, f"{header}\nallow-weaker = yes")).ctl("init")
    assert has_data(viola)
    viola.configure(edit).ctl("init")


@pytest.mark.slow
@pytest.mark.parametrize("beneath, source, cause", [(MIRROR, "m", BARE), (SECRET, "ca", PLAIN)],
                         ids=["bare", "plain"])
def test_a_move_to_a_weaker_place_is_allowed_once(viola, beneath, source, cause):
    edit = beneath + disks("x") + POOL.format("go") + f"[move go]\non = {source} x\n"
    assert_refused_everywhere(serve(viola, beneath + POOL.format(source)), edit, cause)
    viola.configure(edit + "allow-weaker = yes\n").ctl("init")
    viola.ctl("wait", "go")
    viola.configure(disks("x") + POOL.format("x")).ctl("apply")
    assert has_data(viola)


@pytest.mark.parametrize("layer", ["[cache mid]\nwith = x", "[track mid]\nmetadata = x",
                                   "[checksum mid]\nmetadata = x"])
def test_a_layer_that_keeps_its_store_elsewhere_goes_beneath_a_pool(viola, layer):
    client = serve(viola, MIRROR + POOL.format("m")).connect()
    viola.configure(MIRROR + disks("x") + POOL.format("mid") + f"{layer}\non = m\n").ctl("init")
    assert viola.node("mid")["state"] == "ok" and client.pread(len(DATA), 0) == DATA


@pytest.mark.parametrize("is_cached", [False, True], ids=["inserted", "switched"])
def test_a_write_back_cache_on_one_disk_goes_onto_a_mirror_only_if_meant(viola, is_cached):
    through = MIRROR + disks("x") + POOL.format("hot") + "[cache hot]\non = m\nwith = x\n"
    serve(viola, MIRROR + POOL.format("m"))
    if is_cached:
        viola.configure(through).ctl("init")
    assert_refused_everywhere(viola, through + "mode = write-back\n", BARE)
    viola.configure(through + "mode = write-back\nallow-weaker = yes\n").ctl("init")
    assert viola.node("hot")["mode"] == "write-back" and has_data(viola)
    viola.configure(through + "mode = write-back\n").ctl("apply")


def test_a_pools_metadata_on_one_disk_goes_onto_a_mirror_only_if_meant(viola):
    viola.start(MIRROR).configure(MIRROR + disks("x") + POOL.format("m\nmetadata = x"))
    assert BARE in viola.ctl("init", expect=1).stderr and "x.img" not in images(viola)


def test_a_stronger_child_and_a_leg_less_need_no_key(viola):
    mirror = "[raid top]\nlevel = 1\non = {}\n" + EXPORT
    serve(viola, disks("xy") + mirror.format("x y"))
    viola.configure(disks("xy") + disks("a", "48M") + crypt("ca", "a") + mirror.format("x y ca"))
    viola.ctl("init")
    eventually(lambda: viola.node("top")["state"] == "ok")
    viola.configure(disks("xy") + mirror.format("x y")).ctl("apply")


def slices(disk, count):
    return "".join(f"[slice {disk}{i}]\non = {disk}\noffset = {8 * i}M\nsize = 8M\n"
                   for i in range(count))


@pytest.mark.parametrize("top", ["[raid top]\nlevel = 1\n", "[raid top]\nlevel = 5\n",
                                 "[log top]\n"])
def test_members_on_one_disk_are_refused(viola, top):
    viola.configure(disks("ab") + slices("a", 2) + top + "on = a0 a1 b\n")
    assert "lie on one disk" in viola.ctl("check", expect=2).stderr
    assert "lie on one disk" in viola.ctl("init", expect=1).stderr and not images(viola)


def test_pairs_may_spread_over_two_disks(viola):
    serve(viola, disks("ab") + slices("a", 2) + slices("b", 2)
          + "[raid top]\nlevel = 10\non = a0 b0 a1 b1\n" + EXPORT)


def test_partitions_of_one_disk_are_refused_when_they_are_formatted(viola):
    with (viola.folder / "a.img").open("wb") as image:
        image.truncate(24 * MIB)
    run("sfdisk", image.name, input="label: gpt\n,8M\n,8M\n")
    before = digests(viola.folder)
    viola.configure(disks("a") + "[slice a1]\non = a\npartition = 1\n[slice a2]\non = a\n"
                    "partition = 2\n[raid top]\nlevel = 1\non = a1 a2\n")
    for force in ([], ["--force", "top"]):
        assert "lie on one disk" in viola.ctl("init", *force, expect=1).stderr
    assert digests(viola.folder) == before


def test_a_hierarchy_that_was_formatted_weak_opens_without_the_key(viola):
    weak = disks("a") + slices("a", 3) + "[raid top]\nlevel = 1\non = a1 a2\n{}" + EXPORT
    serve(viola, weak.format("allow-weaker = yes\n")).stop()
    shutil.rmtree(viola.folder / "state")
    viola.configure(weak.format("")).ctl("check")
    viola.ctl("init")
    assert has_data(viola.start()) and viola.status()["health"] == 0
    viola.ctl("apply")


@pytest.mark.slow
@pytest.mark.parametrize("edit, forced", [
    (array(), "md"), (array(level=4), "md"), (array(level=4), "sa"), (array(level=4), "tank"),
    (array(level=4).replace("md", "renamed"), "renamed"),
])
def test_force_refuses_what_is_serving(viola, edit, forced):
    serve(viola, array())
    assert "it is serving" in viola.configure(edit).ctl("init", "--force", forced, expect=1).stderr
    assert has_data(viola)


def test_force_refuses_a_plain_disk_that_served_until_this_edit(viola):
    serve(viola, disks("a") + "[export e]\non = a\n")
    viola.configure(disks("a") + "[checksum top]\non = a\n" + EXPORT)
    assert "it is serving" in viola.ctl("init", "--force", "top", expect=1).stderr


def test_force_overwrites_a_new_member_beside_those_that_serve(viola):
    serve(viola, array()).ctl("fail", "md", "sa")
    (viola.folder / "d.img").write_bytes(b"x" * 24 * MIB)
    assert "destroys" not in viola.configure(array("dbc")).ctl("init", "--force", "sd").stdout
    assert has_data(viola)


@pytest.mark.slow
@pytest.mark.parametrize("is_running", [False, True])
def test_force_names_the_volumes_and_asks_on_a_terminal(viola, is_running):
    def unexported(**keys):
        return array(**keys).split("[export")[0]

    serve(viola, array()).ctl("create", "tank/later", "1M")
    viola.configure(unexported()).ctl("apply")
    if not is_running:
        viola.stop()
    viola.configure(unexported(level=4))
    terminal = Terminal(BUILD / "violactl", "-c", viola.config, "init", "--force", "md")
    for text in ("volume tank/db", "volume tank/later", "[y/N]"):
        terminal.expect(text)
    terminal.type("\n")
    assert "nothing was written" in terminal.finish()
    output = run(BUILD / "violactl", "-c", viola.config, "init", "--force", "md", input="").stdout
    assert "volume tank/later" in output and "md: formatted" in output
