"""What the config reader takes, and how it refuses the rest."""

import json
import os

import pytest

from support import BUILD, run

CLEAN = """\
[disk d0]
path = päivä 1.img
size = 4M
[slice a]
on = d0
size = 1M
[slice b]
on = d0
offset = 1M
[concat both]
on = a b
[export e]
on = both
read-only = yes
description = one;two
"""

VARIANTS = {
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "tabs": CLEAN.replace(" = ", "\t=\t").replace("[disk ", "[disk\t").encode(),
    "tight": CLEAN.replace(" = ", "=").encode(),
    "indented": CLEAN.replace("\n", "  \n    ").encode(),
    "no-break spaces": CLEAN.replace(" = ", "\xa0=\xa0").replace("a b", "a\xa0b").encode(),
    "other spaces": CLEAN.replace("4M", "4\u202fMiB").replace("img", "img\u200b")
    .replace("on = ", "on\u3000=\u2009").encode(),
    "fractions": CLEAN.replace("4M", "4096.000K").replace("= 1M", "= 1.0000M").encode(),
    "no final newline": CLEAN.rstrip().encode(),
    "comments": ("# top\n; too\n" + CLEAN.replace("\n", " # why\n\n;x\n")).encode(),
    "latin-1 comment": b"# p\xe4iv\xe4\n" + CLEAN.encode(),
    "quotes": CLEAN.replace("päivä 1.img", '"päivä 1.img" ; c').replace("4M", "'4M'")
    .replace("a b", '"a", "b"').encode(),
    "commas": CLEAN.replace("a b", "a,b,").encode(),
    "case": CLEAN.replace("[disk", "[DISK").replace("size", "Size").replace("yes", "TRUE").encode(),
    "units": CLEAN.replace("4M", "4 MiB").replace("= 1M", "= 1024k").encode(),
    "spaced header": CLEAN.replace("[slice a]", "[ slice   a ]").encode(),
}


def checked(viola):
    return json.loads(viola.ctl("--json", "check").stdout)


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_file_as_people_save_it_reads_like_a_clean_one(viola, variant):
    viola.config.write_text(CLEAN)
    expected = checked(viola)
    assert expected["nodes"][0]["keys"] == {"path": f"{viola.folder}/päivä 1.img", "size": 2**22}
    viola.config.write_bytes(VARIANTS[variant])
    assert checked(viola) == expected


M = "[memory m]\nsize = 1M\n"
MISTAKES = [
    ("[dsik d]\npath = x", 1, "did you mean 'disk'"),
    ("[disk d]\npaht = x", 2, "did you mean 'path'"),
    ("[disk d]\npath = x\nread_only = yes", 3, "did you mean 'read-only'"),
    ("[disk d]\npath = x\ncolour = red", 3, "it takes path, size"),
    ("[disk d]\n", 1, "needs the key 'path'"),
    ("[disk d]\npath =", 2, "empty"),
    ("[disk d]\npath = x\npath = y", 3, "repeated (first on line 2)"),
    ("[disk d]\npath = my #1.img", 2, "quote the value"),
    ("[disk d]\npath = \"x", 2, "closing"),
    ("[disk d]\npath = \"x\" y", 2, "after the closing quote"),
    ("[disk d]\npath = “x”", 2, "typographic"),
    ("[view v]\napplet = select where=a!=”x”", 2, "typographic quotes; use plain ones"),
    ("[memory m]\nsize = 1.000G", 2, "can be read two ways; write 1000G, or 1.0000G"),
    ("[view-class c]\ncpu-time = 2.500 ms", 2, "write 2500ms, or 2.5000ms"),
    ("[disk d]\npath = ~/x", 2, "not expanded"),
    ("[disk d]\npath: x", 2, "key = value"),
    ("[disk d]\npath = x\ndirect = maybe", 3, "neither yes nor no"),
    ("[disk d]\npath = x\x1b", 2, "control character"),
    ("[disk d]\npath = x\0", 2, "not text"),
    ("[disk d]\npath = " + "x" * 9000, 2, "limit of 8192"),
    ("[disk d", 1, "']'"),
    ("[disk d] path = x", 1, "after ']'"),
    ("[disk]", 1, "needs a name"),
    ("[deamon]", 1, "did you mean 'daemon'"),
    ("[disk a/b]", 1, "not a valid name"),
    (f"[disk {'n' * 65}]", 1, "1 to 64"),
    ("size = 1M", 1, "before any section"),
    ("[memory m]\nsize = 1,5G", 2, "not a size"),
    ("[memory m]\nsize = 99999999999999T", 2, "too large"),
    ("[memory m]\nsize = 0", 2, "too small"),
    (M + M, 3, "'m' is repeated"),
    (M + "on = m", 3, "cycle"),
    (M + "[null n]\nsize = 1M\non = m", 5, "has no children"),
    (M + "[pass p]\non = mm", 4, "did you mean 'm'"),
    (M + "[pass p]", 3, "exactly 1 node"),
    (M + "[concat c]\non = m m", 4, "listed twice"),
    ("[pass a]\non = b\n[pass b]\non = a", 4, "a -> b -> a"),
    (M + "[export e]", 3, "needs the key 'on'"),
    (M + "[export e]\non = m\n[export e]\non = m", 5, "repeated"),
    (M + "[export e]\non = m\ndefault = 1\n[export f]\non = m\ndefault = 1", 8, "already"),
    (M + "[pass a]\non = m\n[pass b]\non = m", 6, "overlapping writers"),
    (M + "[pass a]\non = m\n[export e]\non = m", 6, "overlapping writers"),
    (M + "[slice a]\non = m\nsize = 5\n[slice b]\non = m\noffset = 4", 7, "overlapping writers"),
    (M + "[slice a]\non = m\npartition = 1\n[slice b]\non = m\npartition = 1", 7, "overlapping"),
    (M + "[slice a]\non = m\npartition = 1\noffset = 0", 3, "either"),
    (M + "[pass a]\non = m\n[export e]\non = m\nread-only = yes", 6, "allow-stale"),
    (M + "[pass a]\non = m\nread-only = yes\n[export e]\non = m", 4, "allow-stale"),
    ("[disk a]\npath = x\n[disk b]\npath = ./x", 4, "same file"),
    (M + "[gate g]\non = m\nfile = x\naction = jam", 6, "hold|fail"),
    ("[daemon]\n[daemon]", 2, "merge"),
    ("[daemon]\nlisten = /tmp/x", 2, "unix:PATH"),
    ("[daemon]\nlisten = tcp:localhost:70000", 2, "port"),
    ("[daemon]\nlisten = unix:/" + "x" * 200, 2, "limit of 107"),
    ("[daemon]\nlisten = unix:a\nlisten = unix:a", 3, "repeated"),
    ("[daemon]\nmemory = 1M", 2, "the least is 8 MiB"),
    ("[null n0]\nsize = 1\n" + "".join(f"[pass n{i + 1}]\non = n{i}\n" for i in range(32)),
     66, "32 nodes deep"),
    ("".join(f"[null n{i}]\n" for i in range(5000)), 4097, "limit of 4096 sections"),
]


@pytest.mark.parametrize("text, line, cause", MISTAKES, ids=[case[2] for case in MISTAKES])
def test_a_mistake_is_refused_with_its_line_and_cause(viola, text, line, cause):
    if "[gate" in text:
        viola.configure(text)
    else:
        viola.config.write_text(text)
    for result in viola.ctl("check", expect=2), run(BUILD / "violad", "-c", viola.config, expect=2):
        assert result.stderr.startswith(f"{viola.config}:{line}: ")
        assert cause in result.stderr
    assert os.listdir(viola.folder) == ["viola.conf"]


@pytest.mark.parametrize("text", [
    M + "[export a]\non = m\n[export b]\non = m\n[export m]\non = m\nread-only = yes",
    M + "read-only = yes\n[pass a]\non = m\n[pass b]\non = m\n[export e]\non = m",
    M + "[pass a]\non = m\n[pass b]\non = m\nread-only = yes\nallow-stale = yes",
    M + "[slice a]\non = m\nsize = 4\n[slice b]\non = m\noffset = 4\nread-only = yes",
    "[export e]\non = p\n[pass p]\non = m\n" + M,
    "",
])
def test_lawful_sharing_is_accepted(viola, text):
    viola.config.write_text(text)
    assert len(checked(viola)["exports"]) == text.count("[export")


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_one_file_under_two_names_is_refused(viola, link):
    (viola.folder / "a").write_bytes(bytes(512))
    link(viola.folder / "a", viola.folder / "b")
    viola.configure("[disk a]\npath = a\n[disk b]\npath = b")
    assert "same file" in viola.ctl("check", expect=2).stderr


def test_a_loop_device_and_its_file_are_one(viola, loop_device):
    (viola.folder / "a").write_bytes(bytes(4096))
    viola.configure(f"[disk a]\npath = a\n[disk b]\npath = {loop_device(viola.folder / 'a')}")
    assert "same file" in viola.ctl("check", expect=2).stderr


def test_conf_d_adds_files_with_paths_of_their_own(viola):
    extra = viola.folder / "conf.d"
    extra.mkdir()
    (extra / "disk.conf").write_text("[disk d]\npath = d.img\n")
    for backup in ("disk.conf~", ".disk.conf.swp", ".#disk.conf", "#disk.conf#", "._disk.conf",
                   "disk.conf.bak", "disk.conf.dpkg-old"):
        (extra / backup).write_text("not read")
    viola.configure("[export e]\non = d")
    assert checked(viola)["nodes"][0]["keys"]["path"] == f"{extra}/d.img"
    (extra / "more.conf").write_text("\n[disk d]\n")
    assert viola.ctl("check", expect=2).stderr.startswith(f"{extra}/more.conf:2: ")


def test_an_endless_or_absent_file_is_refused(viola):
    assert "4 MiB" in run(BUILD / "violactl", "-c", "/dev/zero", "check", expect=2).stderr
    assert "No such file" in viola.ctl("check", expect=2).stderr
