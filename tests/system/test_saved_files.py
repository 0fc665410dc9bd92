"""Lists of words and files of keys, as people paste and save them."""

import nbd
import pytest

from support import run
from support.peers import over_tls
from support.views import DISK, fetch, make_image, view

MEMORY = "[memory m]\nsize = 1M\n[export e]\non = m\n"
ALICE, BOB = "ab" * 32, "cd" * 32


def test_no_break_spaces_separate_an_applets_words_but_stay_in_quotes_and_paths(viola):
    make_image(viola.folder, {"a\xa0b": "id,name\n1,J\xa0P\n2,“x”\n".encode()})
    viola.start(DISK + view("plain", "/a\xa0b", "select\xa0where=id!=2\xa0columns=id")
                + view("quoted", "/a\xa0b", 'select where="name=J\xa0P"\xa0columns=id')
                + view("curly", "/a\xa0b", "'select where=name!=“x” columns=id'"))
    for name in "plain", "quoted", "curly":
        assert fetch(viola, f"{name}/a\xa0b") == b"id\n1\n"


def test_pasted_and_quoted_lines_of_a_pool_and_its_export(viola):
    viola.start("[disk d]\npath = d.img\nsize = 256M\n[pool tank]\non = d\nvolume = db\xa08\xa0M\n"
                '[export all]\non = "tank/*" # why\nallow = user:0\xa0ro\n'
                "description = the “main” pool\n")
    client = viola.connect("all/db")
    assert client.get_size() == 8 * 2**20 and client.is_read_only()


def test_plan_refuses_a_size_that_can_be_read_two_ways(viola):
    said = viola.configure("").ctl("plan", "--disks", f"{viola.folder}/a=2.000G", expect=2).stderr
    assert "'2.000G' can be read two ways; write 2000G, or 2.0000G" in said


@pytest.mark.parametrize("saved", ["open sesame\r\n", "\ufeffopen sesame"])
def test_a_passphrase_that_windows_saved(viola, saved):
    key = viola.folder / "key"
    key.write_text("open sesame")
    key.chmod(0o600)
    viola.start("[disk d]\npath = d.img\nsize = 24M\n[crypt c]\non = d\nkey-file = key\n"
                "pbkdf = pbkdf2\npbkdf-iterations = 1000\n").stop()
    key.write_bytes(saved.encode())
    assert "byte-order mark or a Windows line ending" in viola.start().node("c")["reason"]
    run(viola.programs / "violactl", "-c", viola.config, "unlock", "c", input=saved)
    assert viola.node("c")["state"] == "ok"


def admits(viola, identity, key):
    keys = viola.folder / "client.psk"
    keys.write_text(f"{identity}:{key}\n")
    try:
        return bool(over_tls(viola, keys=keys, identity=identity).get_size())
    except nbd.Error:
        return False


def serve_with(viola, text):
    (viola.folder / "keys.psk").write_bytes(text.encode())
    (viola.folder / "keys.psk").chmod(0o600)
    return viola.start(MEMORY, "tls-psk = keys.psk")


@pytest.mark.parametrize("text", [
    f"alice:{ALICE}\rbob:{BOB}\r", f"\ufeffalice:{ALICE}\r\n\ufeffbob:{BOB.upper()}",
    f"  alice : {ALICE}\xa0\n\tbob\xa0:{BOB} \n", f"# staff\nalice:{ALICE}\n; guests\nbob:{BOB}\n",
], ids=["cr", "joined", "blanks", "comments"])
def test_a_file_of_keys_as_people_save_it(viola, text):
    serve_with(viola, text)
    assert admits(viola, "alice", ALICE) and admits(viola, "bob", BOB)


@pytest.mark.parametrize("identity", ["#bob", "# bob", ";bob", "#abba"])
def test_a_key_that_is_commented_out_lets_nobody_in(viola, identity):
    serve_with(viola, f"alice:{ALICE}\n{identity}:{BOB}\n")
    assert admits(viola, "alice", ALICE)
    assert not admits(viola, identity, BOB) and not admits(viola, identity.lstrip("#; "), BOB)
