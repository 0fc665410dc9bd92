"""ext4 on a logical disk, while the cleaner runs, the daemon is killed and a member is failed."""

CONFIG = "".join(f"""
    [slice part{i}]
    on = disk
    offset = {32 * i}M
    size = 24M
""" for i in range(4)) + """
    [disk disk]
    path = /dev/vda
    [log journal]
    on = part0 part1 part2 part3
    allow-weaker = yes
    compress = lz4
    volume = db 44M
    [export db]
    on = journal/db
    device = /dev/nbd0
"""
TOOLS = """
    await() { for i in {1..600}; do "$@" &>/dev/null && return; sleep 0.1; done; "$@"; }
    start() { violad 2>>/tmp/log & echo $! >/tmp/pid; disown; await violactl status; }
    stop() { kill $1 $(</tmp/pid); await test ! -e /proc/$(</tmp/pid)/fd/0; }
    churn() {
        fio --name=churn --filename=/mnt/churn --size=24M --rw=randwrite --bs=16k --direct=1 \\
            --ioengine=libaio --iodepth=8 --verify=crc32c --verify_state_save=0 \\
            --randrepeat=0 "$@"
    }
"""


def test_ext4_on_a_logical_disk(module_guest):
    guest = module_guest.boot()
    guest.write("/etc/viola/viola.conf", CONFIG)
    guest.prelude = TOOLS

    def log():
        return next(node for node in guest.status()["nodes"] if node["name"] == "journal")

    guest.sh("""
        modprobe nbd; seq -f 'line %g of a letter' 100000 >/tmp/letter
        violactl init; start; await test -e /dev/viola/db
        mkfs.ext4 -q -b 4096 /dev/nbd0; mkdir /mnt; mount /dev/nbd0 /mnt; cp /tmp/letter /mnt
        churn & load=$!
        await test -s /mnt/churn; stop -9; start; wait $load
        violactl fail journal part2; churn
        churn --norandommap --io_size=48M --do_verify=0; churn --io_size=8M
    """)
    full = log()
    assert full["cleaned"] > 0 and full["state"] == "degraded"
    guest.sh("""
        violactl accept journal part2; rm /mnt/churn; sync; fstrim /mnt; umount /mnt
        violactl wait journal; violactl scrub journal; violactl wait journal
    """)
    trimmed = log()
    assert trimmed["live"] < full["live"] / 4 and trimmed["compression-ratio"] > 1.5
    assert (trimmed["state"], trimmed["repaired"], trimmed["damaged"]) == ("ok", 0, 0)
    guest.sh("""
        stop -TERM; start; await test -e /dev/viola/db; violactl fail journal part0
        e2fsck -fn /dev/nbd0; mount /dev/nbd0 /mnt; cmp /tmp/letter /mnt/letter; umount /mnt
    """)
