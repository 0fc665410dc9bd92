"""LUKS, beside qemu-nbd and nbdkit on the same volume."""

import subprocess

from . import fio, report
from .engine import RANDOM_READ, RANDOM_WRITE, SEQUENTIAL_READ, SEQUENTIAL_WRITE, Plan

AGAINST_QEMU = {RANDOM_READ: 2, RANDOM_WRITE: 2, SEQUENTIAL_READ: 3, SEQUENTIAL_WRITE: 3}
AGAINST_NBDKIT = 1.5


def compare_ciphers(plan: Plan) -> None:
    """The peers read only LUKS1, whose sectors of 512 bytes cost more than Viola's own 4K."""
    site, key = plan.site, plan.site.scratch / "key"
    key.touch(0o600)
    key.write_text("benchmark")
    images = {name: site.image.with_name(f"{name}.img") for name in ("luks1", "luks2")}
    for name, image in images.items():
        fio.fill(image, plan.size + 16 * 2**20)
        subprocess.run(["cryptsetup", "luksFormat", "--batch-mode", "--type", name, "--pbkdf",
                        "pbkdf2", "--pbkdf-force-iterations", "1000", image, key], check=True)

    def nodes(name: str) -> str:
        return f"[disk d]\npath = {images[name]}\n[crypt c]\non = d\nkey-file = {key}"

    contenders = {
        "viola": plan.served_by(lambda: site.viola(nodes("luks1"), "c")),
        "qemu-nbd": plan.served_by(lambda: site.qemu_nbd_luks(images["luks1"], key)),
        "nbdkit": plan.served_by(lambda: site.nbdkit(
            "--filter=luks", "file", str(images["luks1"]), "cache=none", f"passphrase=+{key}")),
        "viola, LUKS2": plan.served_by(lambda: site.viola(nodes("luks2"), "c")),
    }
    for workload, target in AGAINST_QEMU.items():
        if plan.only in workload.name:
            samples = plan.alternate(workload, contenders)
            for peer, least in (("qemu-nbd", target), ("nbdkit", AGAINST_NBDKIT)):
                ratio = report.ratio(samples["viola"], samples[peer])
                report.at_least(f"viola / {peer}", ratio, least)
    for image in images.values():
        image.unlink()


SUITES = {"crypt": compare_ciphers}
