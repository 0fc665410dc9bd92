"""What the author of a layer works with: the template, the example and `status`."""

import os
import shutil

import pytest

from support import KIB, MIB
from support.daemon import error_of
from support.host import Host


@pytest.fixture
def host(new_folder, cleanup):
    return Host(new_folder(), cleanup)


def test_the_template_links_the_libraries_in_ldlibs(host):
    host.sh("violactl new-layer sums")
    with (host.folder / "sums/sums.c").open("a") as source:
        source.write("#include <zlib.h>\nconst char *version(void) { return zlibVersion(); }\n")
    assert "zlibVersion" in host.sh("make LDFLAGS=-Wl,-z,defs", "sums", expect=2).stderr
    host.sh("make LDFLAGS=-Wl,--as-needed LDLIBS=-lz", "sums")
    assert "libz.so" in host.sh("readelf -d sums.so", "sums").stdout


def test_the_allocator_example_survives_crashes_and_reuses_trimmed_space(host):
    host.sh("violactl new-layer sparse")
    shutil.copytree(next(host.folder.rglob("templates/sparse")), host.folder / "sparse",
                    dirs_exist_ok=True)
    host.sh("make install CFLAGS+=-Werror; viola-sim test.conf --seeds 3", "sparse")
    host.config.write_text("[disk d]\npath = d.img\nsize = 16M\n[sparse s]\non = d\nsize = 1G\n"
                           "[export e]\non = s\n")
    host.sh("violactl init; systemctl start viola")
    client, data = host.connect(), os.urandom(MIB)
    client.pwrite(data, 900 * MIB)
    assert "allocations=256" in host.ctl("status").stdout
    assert error_of(client.pwrite, 16 * data, 0) == "ENOSPC"
    client.trim(16 * MIB, 0)
    client.flush()
    client.pwrite(data, 100 * MIB)
    assert client.pread(4 * KIB, 0) == bytes(4 * KIB)
    assert client.pread(MIB, 100 * MIB) == client.pread(MIB, 900 * MIB) == data


def test_status_of_a_node_shows_all_fields_of_a_bundled_layer(viola):
    viola.start("[disk d]\npath = d.img\nsize = 16M\n[track t]\non = d\ngranularity = 128K\n")
    assert "granularity" not in viola.ctl("status").stdout
    assert "granularity=128 KiB" in viola.ctl("status", "t").stdout
