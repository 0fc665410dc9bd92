import contextlib
import os
import resource
import shutil
import tempfile
from pathlib import Path

import pytest

from support import need, run
from support.daemon import Daemon
from support.guest import Guest

resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)


@pytest.fixture
def cleanup():
    """Undoes things in reverse order, so daemons stop before their disks go."""
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def new_folder(cleanup):
    def make():
        # Short enough for sockets, and on a real disk.
        folder = Path(tempfile.mkdtemp(prefix="viola-", dir="/var/tmp"))
        cleanup.callback(shutil.rmtree, folder)
        return folder

    return make


@pytest.fixture
def new_daemon(new_folder):
    daemons = []

    def make():
        daemons.append(Daemon(new_folder()))
        return daemons[-1]

    yield make
    # A clean exit also shows that the sanitizers found nothing.
    with contextlib.ExitStack() as stack:
        for daemon in daemons:
            if daemon.process:
                stack.callback(daemon.stop)


@pytest.fixture
def viola(new_daemon):
    return new_daemon()


@pytest.fixture
def loop_device(cleanup):
    need(os.geteuid() == 0, "root, for loop devices")

    def attach(image, *options):
        device = run("losetup", "--find", "--show", *options, image).stdout.strip()
        cleanup.callback(run, "losetup", "--detach", device)
        return device

    return attach


@pytest.fixture
def mount(cleanup, new_folder):
    need(os.geteuid() == 0, "root, for mounts")

    def mount_new(*arguments):
        folder = new_folder()
        run("mount", *arguments, folder)
        cleanup.callback(run, "umount", "--lazy", folder)
        return folder

    return mount_new


@pytest.fixture(scope="module")
def module_guest():
    """Not booted yet. A boot is slow, so the tests of a file share one."""
    with tempfile.TemporaryDirectory(prefix="viola-", dir="/var/tmp") as folder:
        guest = Guest(Path(folder))
        yield guest
        guest.end()
