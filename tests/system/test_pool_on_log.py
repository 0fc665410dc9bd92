"""A pool on a logical disk of a log: its size, its free space, its flushes and its zeroes."""

from support import MIB, eventually


def stack(disks=3, size="32M", log="", pool="volume = db 1G", between="", disk="tank"):
    """`between` is a section named `mid` that lies on the logical disk."""
    names = [f"d{index}" for index in range(disks)]
    return ("".join(f"[disk {name}]\npath = {name}.img\nsize = {size}\n" for name in names)
            + f"[log store]\non = {' '.join(names)}\nvolume = {disk}\n{log}\n{between}\n"
            f"[pool tank]\non = {'mid' if between else 'store/tank'}\n{pool}\n"
            "[export all]\non = tank/*\n")


def test_a_logical_disk_without_a_size_follows_the_log(viola):
    def grow(verb, **shape):
        before = viola.node("store/tank")["size"], viola.node("tank")["capacity"]
        viola.configure(stack(**shape)).ctl(verb)
        eventually(lambda: viola.node("store/tank")["size"] > before[0]
                   and viola.node("tank")["capacity"] > before[1])
        assert 0 <= viola.node("store/tank")["size"] - 8 * viola.node("store")["capacity"] < MIB

    viola.start(stack(disk="tank 16M"))
    client = viola.connect("all/db")
    client.pwrite(b"kept", 0)
    grow("apply")
    grow("init", disks=4)
    grow("apply", disks=4, size="48M")

    size = viola.node("store/tank")["size"]
    viola.ctl("evacuate", "store", "d3")
    viola.ctl("wait", "store")
    viola.configure(stack(size="48M")).ctl("apply")
    viola.kill()
    assert viola.start().connect("all/db").pread(4, 0) == b"kept"
    assert viola.node("store/tank")["size"] == size
