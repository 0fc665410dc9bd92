"""Each way of installing that the README names, followed by the README's first steps."""

import os
import shutil

import pytest

from support import BUILD, MIB, ROOT, need, run
from support.host import Host, blocks


@pytest.mark.unsanitized("the packages hold the plain build")
@pytest.mark.parametrize("route", [pytest.param("apt install", marks=pytest.mark.slow),
                                   "cmake --install"])
def test_the_first_steps_work_after_installing(new_folder, cleanup, route):
    *routes, steps = blocks("README.md", "sh")["Install"]
    assert len(routes) == 2 and route in "".join(routes)
    host, root = Host(new_folder(), cleanup), new_folder()
    if route == "cmake --install":
        run("cmake", "--install", BUILD, env={**os.environ, "DESTDIR": root})
    else:
        packages = list(ROOT.glob("build/package/viola_*.deb"))
        need(packages, "the packages of ./dev package")
        run("dpkg-deb", "-x", packages[0], root)

    # The host's /etc/viola and programs become the ones that were just installed.
    shutil.rmtree(host.folder / "etc")
    (host.folder / "etc").symlink_to(root / "etc/viola")
    for name in ("violad", "violactl"):
        (host.programs / name).unlink()
        (host.programs / name).symlink_to(next(root.rglob(f"bin/{name}")))
    (host.folder / "etc/conf.d/daemon.conf").write_text(host.localize("[daemon]\n"))
    for name in ("nvme-one", "nvme-two"):
        host.make_disk(name, 256 * MIB)

    host.sh(steps.replace("100G", "100M"))
    client = host.connect("data")
    client.pwrite(b"a first write", 0)
    assert client.pread(13, 0) == b"a first write"
    assert f"ExecStart=/{next(root.rglob('bin/violad')).relative_to(root)}\n" in next(
        root.rglob("systemd/system/viola.service")).read_text()
