"""Runs viola-sim."""

from . import BUILD, run


def simulate(config, *options, expect=0):
    return run(BUILD / "viola-sim", config, *options, expect=expect).stdout


def write_config(folder, text):
    config = folder / "viola.conf"
    config.write_text(f"[daemon]\nlayer-dir = {BUILD}/tests/plugins\n{text}")
    return config


def careless(folder, mistake, above="", top="c"):
    return write_config(folder, "[disk d]\npath = d.img\nsize = 16M\n"
                        f"[careless c]\non = d\nmistake = {mistake}\n{above}\n"
                        f"[export e]\non = {top}\n")
