"""Plugins that a test writes for itself."""

from . import ROOT, run


def compile_plugin(folder, name, source):
    run("cc", "-shared", "-fPIC", f"-I{ROOT}/include", "-o", folder / f"{name}.so", "-xc", "-",
        input=f"#include <viola/layer.h>\n{source}")
