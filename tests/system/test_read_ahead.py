"""A store reads ahead in a table that is being scanned."""

from support import KIB
from support.raid import noise, write_together

ROWS, STRIDE = 2000, 64 * KIB
CONFIG = ("[disk d]\npath = d.img\nsize = 64M\n"
          "[log l]\non = d\nparity = 0\nvolume = v 1G\n[export e]\non = l/v\n")


def test_a_scan_of_a_cold_map_takes_far_fewer_reads_than_the_map_has_pages(viola):
    blocks = [(row * STRIDE, noise(4 * KIB, row)) for row in range(ROWS)]
    client = viola.start(CONFIG).connect()
    for first in range(0, ROWS, 50):
        write_together(client, blocks[first:first + 50])
    viola.stop()

    client = viola.start().connect()
    before = viola.node("l")["store"]["page-reads"]
    assert all(client.pread(4 * KIB, offset) == data for offset, data in blocks)
    pages = ROWS // 20
    assert viola.node("l")["store"]["page-reads"] - before < pages / 3
