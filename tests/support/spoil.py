"""A bundled layer with one line spoiled, under the simulator."""

import shutil

from . import BUILD, ROOT, run


def simulate_spoiled(folder, stack, path, right, wrong, libraries=()):
    """Returns the report of the seed that fails."""
    layer = path.partition("/")[0]
    shutil.copytree(ROOT / "layers" / layer, folder / layer)
    source = (folder / path).read_text()
    assert source.count(right) == 1
    (folder / path).write_text(source.replace(right, wrong))
    run("cc", "-shared", "-fPIC", "-fvisibility=hidden", f"-I{ROOT}/include",
        "-o", folder / f"{layer}.so", *(folder / layer).rglob("*.c"), *libraries)
    text = (ROOT / f"tests/sim/{stack}.conf").read_text()
    before, _, after = text.partition("[daemon]\n")
    (folder / "viola.conf").write_text(f"{before}[daemon]\nlayer-dir = .\n{after}")
    report = run(BUILD / "viola-sim", folder / "viola.conf", "--seeds", 300, expect=1).stdout
    assert "FAILED" in report
    return report
