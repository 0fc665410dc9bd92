"""One small stack for each kind of local layer, with a node `top`."""

DISKS = "".join(f"[disk {name}]\npath = {name}.img\nsize = 32M\n" for name in "abc")
STACKS = {
    "disk": "[slice top]\non = a\nsize = 8M",
    "checksum": "[checksum top]\non = a",
    "crypt": "[crypt top]\non = a\nkey-file = key\npbkdf = pbkdf2\npbkdf-iterations = 1000",
    "raid": "[raid top]\non = a b c\nlevel = 5",
    "pool": "[pool p]\non = a b\nvolume = v 8M\n[pass top]\non = p/v",
    "log": "[log l]\non = a b c\ncompress = zstd\nvolume = v 8M\n[pass top]\non = l/v",
    "cache": "[cache top]\non = a\nwith = b\nmode = write-back\ndestage-after = 600s",
    "ram-cache": "[cache top]\non = a\nsize = 16M",
    "track": "[track top]\non = a",
    "limit": "[queue q]\non = a\n[limit top]\non = q\niops = 100000",
}
