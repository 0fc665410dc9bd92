"""Layers from elsewhere: building, loading, refusing, and what the engine does for them."""

import json
import os
import shutil

import nbd
import pytest

from support import BUILD, MIB, ROOT, run
from support.daemon import error_of, extents
from support.model import exercise
from support.plugins import compile_plugin

IO = "static int io(struct viola_node *n, const struct viola_request *r) { return 0; }\n"


def test_what_a_layer_lacks_is_emulated_through_it(viola):
    viola.start("[disk d]\npath = d.img\nsize = 1000003\n[invert i]\non = d\n[export e]\non = i")
    client = viola.connect()
    exercise(client, seed=1)
    client.zero(1000003, 0)
    client.trim(1000003, 0)
    assert (viola.folder / "d.img").read_bytes() == b"\xff" * 1000003
    assert extents(client, 0, 1000003) == [(1000003, 0)]
    client.pwrite(b"kept", 4094, nbd.CMD_FLAG_FUA)
    assert viola.node("d")["io"]["flushes"] == 1
    assert error_of(client.zero, 9000, 4094, nbd.CMD_FLAG_FAST_ZERO) == "ENOTSUP"
    assert client.pread(4, 4094) == b"kept"


def test_a_layer_dir_comes_before_the_built_in_folder(viola):
    compile_plugin(viola.folder, "null",
                   IO + 'VIOLA_LAYER(.name = "null", .summary = "mine", .io = io);')
    viola.configure("", "layer-dir = .")
    assert json.loads(viola.ctl("--json", "layers", "null").stdout)["summary"] == "mine"


def test_a_plugin_that_apply_loads_gets_the_usual_stack(viola):
    compile_plugin(viola.folder, "deep", IO + """
        __attribute__((constructor)) static void descend(void) {
            volatile char frame[4 << 20];
            for (size_t at = sizeof(frame); at; at -= 4096)
                frame[at - 1] = 1;
        }
        VIOLA_LAYER(.name = "deep", .children = {1, 1}, .io = io);""")
    plain = "[null n]\nsize = 1M\n[export e]\non = "
    viola.start(plain + "n", "layer-dir = .")
    viola.configure(plain + "d\n[deep d]\non = n", "layer-dir = .").ctl("apply")
    assert viola.export()["on"] == "d"


@pytest.mark.parametrize("source, cause", [
    (None, "is not a plugin that loads"),
    ("int unrelated;", "no VIOLA_LAYER"),
    ("#undef VIOLA_ABI_VERSION\n#define VIOLA_ABI_VERSION 99\n" + IO
     + 'VIOLA_LAYER(.name = "odd", .io = io);', "needs a newer Viola"),
    ("int viola_future(struct viola_node *n);\n" + IO
     + 'VIOLA_LAYER(.name = "odd", .io = io, .open = viola_future);', "needs a newer Viola"),
    (IO + 'VIOLA_LAYER(.name = "odd", .io = io, .flags = 1 << 30);', "needs a newer Viola"),
    ("struct s { uint64_t n; };\n" + IO + 'VIOLA_LAYER(.name = "odd", .io = io, .state_size = 8,'
     '.params = VIOLA_PARAMS(VIOLA_SIZE(struct s, n, "", .flags = 1 << 30)));', "a newer Viola"),
    (IO + 'VIOLA_LAYER(.name = "even", .io = io);', "calls itself 'even'"),
    ('VIOLA_LAYER(.name = "odd");', "neither .io nor .read"),
    ("struct s { uint64_t n; };\n" + IO + 'VIOLA_LAYER(.name = "odd", .io = io,'
     '.params = VIOLA_PARAMS(VIOLA_SIZE(struct s, n, "")));', "outside .state_size"),
])
def test_an_unusable_plugin_is_refused_by_name(viola, source, cause):
    if source:
        compile_plugin(viola.folder, "odd", source)
    else:
        (viola.folder / "odd.so").write_text("plain text")
    viola.configure("[odd x]", f"layer-dir = {viola.folder}")
    message = viola.ctl("check", expect=2).stderr
    assert message.startswith(f"{viola.config}:1: {viola.folder}/odd.so ") and cause in message
    listing = viola.ctl("layers")
    assert "disk" in listing.stdout and cause in listing.stderr


def test_an_installed_tree_serves_a_plugin_built_with_pkg_config(viola, new_folder):
    staged, prefix = new_folder() / "staged", new_folder() / "moved"
    run("cmake", "--install", BUILD, "--prefix", staged)
    shutil.move(staged, prefix)
    environment = {**os.environ, "PKG_CONFIG_PATH": str(next(prefix.rglob("viola.pc")).parent)}
    flags, layers = (run("pkg-config", option, "viola", env=environment).stdout.split()
                     for option in ("--cflags", "--variable=layerdir"))
    run("cc", "-std=c11", "-Wall", "-Wextra", "-Wpedantic", "-Werror", "-shared", "-fPIC",
        *flags, "-o", f"{layers[0]}/shift.so", ROOT / "tests/plugins/shift.c")
    viola.programs = prefix / "bin"
    viola.config.write_text("[daemon]\nrun-dir = run\nstate-dir = state\n[disk d]\npath = d.img\n"
                            "size = 1M\n[shift s]\non = d\noffset = 3\n[export e]\non = s")
    viola.ctl("init")
    data = exercise(viola.start().connect(), seed=2)
    assert len(data) == MIB - 3 and (viola.folder / "d.img").read_bytes() == bytes(3) + data
    assert str(BUILD) not in open(f"/proc/{viola.process.pid}/maps").read()


def test_programs_export_only_the_public_api():
    headers = "".join(path.read_text() for path in (ROOT / "include/viola").iterdir())
    lines = run("nm", "-D", "--defined-only", BUILD / "violad").stdout.splitlines()
    names = {line.split()[2] for line in lines if line.split()[1] == "T"} - {"_start"}
    assert len(names) > 30
    assert not [name for name in names if f"{name}(" not in headers]


def test_includes_point_one_way():
    order = ["base", "runtime", "linux", "config", "graph", "store", "export", "frontend",
             "cluster", "control", "daemon", "sim"]
    for path in (ROOT / "src").rglob("*.[ch]"):
        room = path.relative_to(ROOT / "src").parts[0]
        used = {line.split('"')[1].split("/")[0]
                for line in path.read_text().splitlines() if line.startswith('#include "')}
        assert used <= set(order[:order.index(room) + 1]), path
        is_portable = room in ("config", "graph", "store", "sim")
        assert "linux" not in used or not is_portable, path
