import contextlib
import itertools
import os
import re
import resource
import shutil
import signal
import tempfile
from pathlib import Path

import pytest

from support import need, run
from support.cluster import Cluster
from support.daemon import Daemon
from support.guest import OLDEST_KERNEL, Guest
from support.network import CORE, Etcd, Network, leave_the_real_network

# Each boot is slow, so the quick suite has only this file of the guest's tests, on one kernel.
QUICK_GUEST_FILE = "test_nbd_client.py"

leave_the_real_network()
# GCC 12's leak check misreads the thread-local storage of a loaded plugin now and then, and crashes
# (google/sanitizers issue 1322).
os.environ["ASAN_OPTIONS"] = "intercept_tls_get_addr=0:" + os.environ.get("ASAN_OPTIONS", "")
resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)


def guest_of(item):
    """Tests of one file and kernel run in a row, so that each kernel boots once."""
    if item.path.parent.name != "guest":
        return ()
    parameters = item.callspec.params if hasattr(item, "callspec") else {}
    return item.path, parameters.get("kernel", OLDEST_KERNEL)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The tests of a file that share servers or a guest go to one worker, and start first."""
    shared = {"module_site", "module_guest", "module_ceph"}
    for item in items:
        if item.path.parent.name in ("guest", "fuzz"):
            item.add_marker(pytest.mark.unsanitized("it brings its own programs"))
        if item.path.parent.name == "guest":
            # Emulated, beside two others, and the first of a file pays for the boot.
            item.add_marker(pytest.mark.timeout(900))
            if item.path.name != QUICK_GUEST_FILE or guest_of(item)[1] != OLDEST_KERNEL:
                item.add_marker(pytest.mark.slow)
        if shared & set(item.fixturenames):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))
    items.sort(key=lambda item: (item.path.parent.name != "guest",
                                 not item.get_closest_marker("xdist_group"), guest_of(item)))


@pytest.fixture
def cleanup():
    """Undoes things in reverse order, so daemons stop before their disks go."""
    with contextlib.ExitStack() as stack:
        yield stack


def remove_tails_in_ram(folder):
    """A killed daemon leaves them."""
    for link in filter(Path.is_symlink, folder.glob("run/tails/*")):
        link.resolve().unlink(missing_ok=True)


@pytest.fixture
def new_folder(cleanup):
    def make():
        # Short enough for sockets, and on a real disk.
        folder = Path(tempfile.mkdtemp(prefix="viola-", dir="/var/tmp"))
        cleanup.callback(shutil.rmtree, folder)
        cleanup.callback(remove_tails_in_ram, folder)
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
            if (daemon.folder / "log").exists():
                lines = dict.fromkeys(re.sub(r"pid \d+, ", "", daemon.log).splitlines())
                print(f"-- {daemon.folder}, without repeats", *list(lines)[-60:], sep="\n")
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


@pytest.fixture(scope="module")
def module_site():
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="viola-", dir="/var/tmp"))
        network = Network(stack)
        yield network, Etcd(stack, network, Path(folder))


@pytest.fixture
def new_cluster(module_site, new_daemon):
    """The tests of a file share the namespaces and three etcd members."""
    network, etcd = module_site
    etcd.start()
    clusters = []

    def make(**options):
        clusters.append(Cluster(network, etcd, new_daemon, **options))
        return clusters[-1]

    yield make
    network.heal()
    # The hosts stop before their storage does.
    for daemon in (host for cluster in clusters for host in cluster.hosts.values() if host.process):
        daemon.process.send_signal(signal.SIGCONT)
        daemon.stop()


@pytest.fixture
def new_storage(module_site, new_daemon):
    """Daemons in the core, each with the exports `e`, `f` and `g`, on ports 10801 and up."""
    ports = itertools.count(10801)

    def make():
        daemon = new_daemon()
        daemon.port = next(ports)
        daemon.url = f"nbd://{CORE}:{daemon.port}"
        daemon.inside = module_site[0].inside("core")
        disks = "".join(f"[disk {name}]\npath = {name}.img\nsize = 128M\n[export {name}]\n"
                        f"on = {name}\nallow = anyone\n" for name in "efg")
        keys = f"listen = tcp:{CORE}:{daemon.port}\nlisten = unix:run/nbd.sock\ntls = off"
        return daemon.start(disks, keys, daemon.inside)

    return make
