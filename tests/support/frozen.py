"""What a released version has promised, in the forms that tests/compat stores and compares."""

import hashlib
import json
import re
from pathlib import Path

from . import BUILD, MIB, run

PROGRAMS = ["violad", "viola-applet"]
FLUSHED = MIB  # a crashed image has unflushed writes only beyond this, in each export


def hash_text(text):
    value = 0xcbf29ce484222325
    for byte in str(text).encode() + b"\0":
        value = (value ^ byte) * 0x100000001b3 % 2**64
    return value


def build_elder(source, include, target):
    target.parent.mkdir(exist_ok=True)
    run("cc", "-g", "-shared", "-fPIC", "-fvisibility=hidden", f"-I{include}", "-o", target, source)
    return target


def describe_abi(binary, include):
    return run("abidw", "--headers-dir", include, "--drop-private-types", "--drop-undefined-syms",
               "--no-corpus-path", "--no-comp-dir-path", "--no-show-locs", "--short-locs",
               "--no-elf-needed", "--no-parameter-names", binary).stdout


def constants(include, folder):
    """The numbers that plugins compile in, which no exported symbol shows."""
    text = "".join(path.read_text() for path in sorted(include.glob("viola/*.h")))
    names = re.findall(r"^#define (VIOLA_\w+) (?:\(|\d|UINT64_)", text, re.MULTILINE)
    names += re.findall(r"^    (VIOLA_\w+)(?:,| = )", text, re.MULTILINE)
    lines = "".join(f'printf("{name} %lld\\n", (long long){name});' for name in names)
    headers = "".join(f"#include <viola/{name}.h>\n" for name in ("layer", "applet", "nbd"))
    run("cc", f"-I{include}", "-o", folder / "constants", "-xc", "-",
        input=f"{headers}int main(void) {{ {lines} }}")
    return {line for line in run(folder / "constants").stdout.splitlines()
            if "_VERSION" not in line}


def paths_in(value, path=""):
    """The fields of some JSON, with their types."""
    if isinstance(value, dict):
        return {each for key, item in value.items() for each in paths_in(item, f"{path}.{key}")}
    if isinstance(value, list):
        return {each for item in value for each in paths_in(item, path)}
    return set() if value is None else {f"{path} {type(value).__name__}"}


def vocabulary():
    """Verbs, options, keys with their defaults and choices, and status fields."""
    def ask(*arguments):
        return json.loads(run(BUILD / "violactl", "--json", *arguments).stdout)

    words = set()
    for verb in ask("--help")["verbs"]:
        name = f"{verb.get('layer', 'violactl')} verb {verb['name']}"
        words |= {name, *(f"{name} --{option['name']}" for option in verb.get("options", []))}
    for layer in ask("layers")["layers"]:
        for key in layer["keys"]:
            name = f"{layer['type']} key {key['name']}"
            words |= {f"{name} takes {kind}" for kind in key["type"].split("|")}
            words.add(f"{name} {'is required' if key['required'] else 'is'} {key['default']}")
        words |= {f"{layer['type']} status {field['name']}" for field in layer["status"]}
    return words


def digests(viola, export):
    """Of what was flushed, and of all."""
    client = viola.connect(export)
    data = client.pread(min(client.get_size(), 3 * MIB), 0)
    client.shutdown()
    return [hashlib.sha256(part).hexdigest()[:16] for part in (data[:FLUSHED], data)]


def thaw(archive, folder):
    """As if the daemon had run in this folder, and in this boot."""
    run("tar", "-xf", archive, "--no-same-owner", "-C", folder)
    boot = hash_text(Path("/proc/sys/kernel/random/boot_id").read_text().strip())
    for tail in folder.glob("run/tails/*"):
        with tail.open("r+b") as file:
            file.seek(16)
            file.write(boot.to_bytes(8, "little"))
    for known in list(folder.glob("state/nodes-*")):
        known.rename(known.with_name(f"nodes-{hash_text(folder / 'run'):016x}"))
    return json.loads((folder / "expected.json").read_text())
