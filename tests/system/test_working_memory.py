"""What views and replication hold while they work counts against `memory`."""

import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from support import IS_SANITIZED, MIB, eventually, run
from support.pool import DATA, config
from support.views import DISK, compressible, fetch, make_image, view

pytestmark = pytest.mark.also_unsanitized


@pytest.mark.slow
def test_many_pipelines_stay_within_memory(viola):
    data, names = compressible(4 * MIB), [f"{number}" for number in range(16)]
    make_image(viola.folder, {f"{name}/f": data for name in names}, size="128M")
    classes = "".join(f"[view-class {name}]\nconcurrency = 64\ncache = 2M\n" for name in "ab")
    views = "".join(view(f"v{name}", f"/{name}", "compress level=1", "decompress",
                         keys=f"class = {'ab'[int(name) % 2]}") for name in names)
    viola.start(DISK + classes + views, "memory = 16M")
    with ThreadPoolExecutor(len(names)) as threads:
        assert all(threads.map(lambda name: fetch(viola, f"v{name}/{name}/f") == data, names))
    # The sanitizers keep memory of their own.
    assert IS_SANITIZED or viola.memory("VmHWM") < (16 + 32 + 2 * 2) * MIB


def test_a_view_of_a_view_works_with_room_for_one_pipeline(viola):
    data = compressible(MIB)
    make_image(viola.folder, {"f": data}, size="8M", name="inner.img")
    packed = subprocess.check_output(["zstd", "-c", viola.folder / "inner.img"])
    make_image(viola.folder, {"inner.zst": packed})
    viola.start(DISK + "[view-class default]\ncache = 2M\n"
                "[view image]\non = d\npath = /inner.zst\napplet = decompress\n"
                + view("v", "/f", "compress", "decompress", on="image/inner.zst"), "memory = 8M")
    eventually(lambda: viola.node("v")["state"] == "ok")
    assert fetch(viola, "v/f") == data


def test_many_transfers_stay_within_memory(new_daemon):
    pools, volumes = range(4), [f"v{number}" for number in range(6)]
    near = new_daemon().start("".join(
        f"[disk d{pool}]\npath = {pool}.img\nsize = 128M\n[pool p{pool}]\non = d{pool}\n"
        + "".join(f"volume = {volume} 6M\n" for volume in volumes)
        + f"[export p{pool}]\non = p{pool}/*\n" for pool in pools), "memory = 32M")
    far = new_daemon().start(config("", {"a": "512M"}))
    eventually(lambda: far.node("tank")["state"] == "ok")
    names = {f"p{pool}/{volume}": f"p{pool}{volume}" for pool in pools for volume in volumes}
    for name, replica in names.items():
        near.connect(name).pwrite(DATA * 6, 0)
        far.ctl("receive", f"tank/{replica}")
    before = near.memory("VmHWM")

    def replicate(name):
        run(near.programs / "violactl", "-c", near.config, "replicate", name,
            far.uri(f"all/{names[name]}"))

    with ThreadPoolExecutor(len(names)) as threads:
        list(threads.map(replicate, names))
    # In full, the transfers would take 48 MiB.
    assert IS_SANITIZED or near.memory("VmHWM") < before + 20 * MIB
    for replica in names.values():
        assert far.connect(f"all/{replica}").pread(6 * MIB, 0) == DATA * 6
