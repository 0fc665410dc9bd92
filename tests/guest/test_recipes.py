"""The commands of docs/tutorial.md and docs/recipes.md. The guest is both server and client."""

import re

import pytest

from support import ROOT, need

PACKAGES = ROOT / "build/guest-packages"
EXPORTS, SERVE_ISCSI, SERVE_NFS, LOG_IN, SAN_DISK = re.findall(
    r"^```\w+\n(.*?)^```", (ROOT / "docs/recipes.md").read_text(), re.MULTILINE | re.DOTALL)
POOL = "[disk d]\npath = /dev/vda\n[pool tank]\non = d\nvolume = lun 64M\nvolume = files 64M\n"
IMPORTER = "[daemon]\nrun-dir = run\nstate-dir = state\n[export e]\non = san\n"
TOOLS = """
    export CLIENT=127.0.0.1 SERVER=127.0.0.1 PASSWORD=twelve-letters
    await() { for i in {1..600}; do "$@" &>/dev/null && return; sleep 0.1; done; "$@"; }
    start() { violad -c $1 2>>/tmp/log & echo $! >$1.pid; disown; await violactl -c $1 status; }
    crash() { kill -9 $(<$1.pid); await test ! -e /proc/$(<$1.pid)/fd/0; start $1; }
    main=/etc/viola/viola.conf importer=/tmp/importer/viola.conf
"""


@pytest.fixture(scope="module")
def guest(module_guest):
    need(PACKAGES.exists(), "the guest's packages that ./dev test fetches")
    guest = module_guest.boot()
    guest.write("/etc/viola/viola.conf", POOL + EXPORTS + "[export all]\non = tank/*\n"
                "read-only = yes\n")
    guest.prelude = TOOLS
    guest.sh("""
        for package in /host/project/build/guest-packages/*.tar; do
            tar -x --keep-directory-symlink -C / -f $package
        done
        modprobe nbd; violactl init; start $main; await test -e /dev/viola/files
        head -c 3M /dev/urandom >/tmp/data
    """)
    return guest


VARYING = {
    r"/dev/nbd\d+": "/dev/nbdN",
    r".* has no O_DIRECT.*\n": "",  # the guest's /var/tmp is in RAM
    r"(what  'right') .*": r"\1",  # these two change once the broken disk has been tried again
    r"(fix   ).*(violactl init)": r"\1\2",
    r"right is failed\n(  .*\n)+\n": "",
    r"tank has grown.*\n": "",
    r"(store +log +ok).*": r"\1",  # the log's figures follow its background work
    r"[\d.]+ ([KMGT]i)?B": "SIZE",
    r" +": " ",
    r"(?m) $": "",
}


def without_what_varies(output):
    for pattern, fixed in VARYING.items():
        output = re.sub(pattern, fixed, output)
    return output.strip()


def test_the_tutorial_prints_what_it_shows(guest):
    """One shell runs every `sh` block. Each must print the `text` block after it, or nothing."""
    steps = re.findall(r"^```sh\n(.*?)^```\n(?:\n```text\n(.*?)^```)?",
                       (ROOT / "docs/tutorial.md").read_text(), re.MULTILINE | re.DOTALL)
    script = "set +e\n" + "echo @@\n".join(commands for commands, _ in steps)
    # A reader takes longer to type the next command than the daemon takes to start.
    script = script.replace(" &\n", " &\nawait test -e /dev/viola/data\n")
    printed = guest.sh(script).split("@@")
    assert len(printed) == len(steps) > 10
    for (commands, shown), output in zip(steps, printed):
        assert without_what_varies(output) == without_what_varies(shown), commands


def test_a_volume_goes_out_as_iscsi_and_comes_in_as_a_disk(guest):
    guest.sh("""
        modprobe -a iscsi_tcp sd_mod
        mkdir -p /etc/tgt/conf.d /etc/iscsi /run/lock; ln -sfn /run /var/run
        echo 'include /etc/tgt/conf.d/*.conf' >/etc/tgt/targets.conf
        echo InitiatorName=iqn.2026-01.org.example:client >/etc/iscsi/initiatorname.iscsi
        /usr/lib/systemd/systemd-udevd --daemon; tgtd; iscsid; await tgtadm --op show --mode sys
    """)
    guest.sh(SERVE_ISCSI)
    guest.write("/tmp/importer/viola.conf", IMPORTER + SAN_DISK.replace("SERVER", "127.0.0.1"))
    guest.sh("start $importer; violactl -c $importer status san | grep missing")
    guest.sh(LOG_IN)
    guest.sh("""
        imported='nbd+unix:///e?socket=/tmp/importer/run/nbd.sock'
        await nbdinfo $imported
        nbdcopy /tmp/data $imported
        violactl snapshot tank/lun@written
        nbdcopy 'nbd+unix:///all/lun@written?socket=/run/viola/nbd.sock' /tmp/copy
        cmp -n 3M /tmp/data /tmp/copy
        crash $main
        nbdcopy $imported /tmp/copy; cmp -n 3M /tmp/data /tmp/copy
    """)

    def flushes():
        disk, = (node for node in guest.status()["nodes"] if node["name"] == "d")
        return disk["io"]["flushes"]

    before = flushes()
    guest.sh("nbdcopy --flush /tmp/data 'nbd+unix:///e?socket=/tmp/importer/run/nbd.sock'")
    assert flushes() > before


def test_files_go_out_over_nfs(guest):
    guest.sh("""
        modprobe -a nfsd nfsv4; mount -t nfsd nfsd /proc/fs/nfsd
        mkdir -p /var/lib/nfs/v4recovery /mnt; touch /var/lib/nfs/etab
        echo 10 >/proc/fs/nfsd/nfsv4gracetime
        printf 'tcp 6 TCP\\nudp 17 UDP\\n' >/etc/protocols
        printf 'nfs 2049/tcp\\nsunrpc 111/tcp\\n' >/etc/services
    """)
    guest.sh(SERVE_NFS)
    guest.sh("""
        chmod 777 /srv/files
        rpc.mountd -N 2 -N 3; rpc.nfsd -N 3 -U 2
        mount -t nfs4 -o addr=$SERVER,clientaddr=$CLIENT -i $SERVER:/srv/files /mnt
        cp /tmp/data /mnt/before; crash $main; cp /tmp/data /mnt/after
        umount /mnt; exportfs -au; rpc.nfsd 0; await umount /srv/files
        e2fsck -fn /dev/viola/files; mount /srv/files
        cmp /tmp/data /srv/files/before; cmp /tmp/data /srv/files/after
    """)
