"""The bundled applets, against sqlite3, zstd, gzip, ffprobe and libsodium."""

import base64
import ctypes
import gzip
import hashlib
import json
import os
import subprocess

import pytest

from support import BUILD, KIB, MIB, ROOT, run
from support.views import (DISK, as_csv, assert_random_reads_match, compressible, fetch, from_csv,
                           make_image, orders, refusal, view)

SMALL_CACHE = "[view-class default]\ncache = 2M\n"


def pipe(data, *command):
    return subprocess.run(command, input=data, capture_output=True, check=True).stdout


def applet(data, *words):
    """Returns the output, or the complaint as text."""
    result = subprocess.run([BUILD / "viola-applet", *words], input=data, capture_output=True)
    return result.stderr.decode() if result.returncode else result.stdout


def sqlite(file, query):
    return from_csv(pipe(b"", "sqlite3", "-csv", "-header", "-cmd", f".import {file} t", ":memory:",
                         query))


def test_the_example_of_the_manual(viola):
    rows = as_csv(orders(200000))
    (viola.folder / "orders.csv").write_bytes(rows)
    make_image(viola.folder, {"data/orders.csv.zst": pipe(rows, "zstd")})
    viola.start(DISK + view("orders", "/data/orders.csv.zst", "decompress",
                            "select where=country=FI columns=id,total"))
    run("nbdcopy", viola.uri("orders/data/orders.csv.zst"), viola.folder / "out")
    assert from_csv((viola.folder / "out").read_bytes()) == sqlite(
        viola.folder / "orders.csv", "select id, total from t where country = 'FI'")


QUERIES = {
    "where=country!=FI": "select * from t where country != 'FI'",
    "where=total>=500 columns=note,id": "select note, id from t where total + 0 >= 500",
    "where=total<-1.5 where=Country=SE":
        "select * from t where total + 0 < -1.5 and country = 'SE'",
    "where=country<NO columns=note": "select note from t where country < 'NO'",
    'where="note=a, b" columns=id': "select id from t where note = 'a, b'",
    "where='note=say \"hi\"' columns=id,id": "select id, id from t where note = 'say \"hi\"'",
}


@pytest.mark.slow
def test_one_file_has_many_views_that_agree_with_sqlite(viola):
    tree = make_image(viola.folder, {"a.csv": as_csv(orders(150000))})
    viola.start(DISK + SMALL_CACHE + "".join(
        view(f"v{index}", "/a.csv", f"select {words}") for index, words in enumerate(QUERIES)))
    for index, query in enumerate(QUERIES.values()):
        data = fetch(viola, f"v{index}/a.csv")
        assert from_csv(data) == sqlite(tree / "a.csv", query), query
        assert_random_reads_match(viola.connect(f"v{index}/a.csv"), data, 20)


@pytest.mark.parametrize("delimiter", ",;\t|")
@pytest.mark.parametrize("dialect", [{}, {"lineterminator": "\r\n"}, {"quoting": 1},
                                     {"lineterminator": "\r", "quoting": 1}], ids=str)
def test_csv_as_people_save_it(delimiter, dialect):
    rows = orders(5000)
    expected = [["note", "id"]] + [[row[3], row[0]] for row in rows if row[1] == "FI"]
    clean = as_csv(rows, delimiter=delimiter, **dialect)
    for data in [clean, b"\xef\xbb\xbf" + clean.rstrip(b"\r\n"), b"\n\n" + clean + b"\n\n\x1a",
                 f"sep={delimiter}\r\n".encode() + clean + (delimiter * 3 + "\n").encode()]:
        output = applet(data, "select", "where=country=FI", "columns=note,id")
        assert from_csv(output, delimiter) == expected


@pytest.mark.parametrize("data, words, expected", [
    (b'a, b\n1, "x,y"\n2, z\n', ["where=b=x,y", "columns=a"], b"a\n1\n"),
    (b'a,b\n5" disk,1\n3,2\n', ["where=b=1"], b'a,b\n5" disk,1\n'),
    (b"a,b\n1\n2,x,,\n", [], b"a,b\n1,\n2,x\n"),
    (b"Report\n\na;b\n1;2\n", ["skip=1", "columns=b"], b"b\n2\n"),
    (b"a;b\n12,5;x\n1.234,5;y\nN/A;z\n9;w\n", ["where=a>12", "columns=b"], b"b\nx\ny\n"),
    (b"a;b\n1,234;x\n", ["where=a>2", "decimal=point"], b"a;b\n1,234;x\n"),
    (b"a;b\n1.234;x\n", ["where=a>2", "decimal=comma"], b"a;b\n1.234;x\n"),
    (b"n,zip\n5.0,00100\n5,100\n", ["where=n=5", "where=zip=00100"], b"n,zip\n5.0,00100\n"),
    (b"x,y;z\n1,2;3\n", ["columns=z"], b"z\n3\n"),
    (b"a:b\n1:2\n", ["separator=:", "columns=b"], b"b\n2\n"),
    (b"a;b\n1,234;x\n", ["where=a>2"], "line 2 has '1,234' for 'a', which can be read two ways"),
    (b"a,b\n1,2\nmany,3\n", ["where=a>2"], "line 3 has 'many' for 'a', which is not a number"),
    (b"a,b\n1,2,3\n", [], "line 2, '1,2,3', has 3 fields, and the header only 2"),
    (b'a,b\n1,"2\n3,4\n', [], "line 2, '1,\"2', has a quote that is never closed"),
    pytest.param(b"a\n" + b"x" * 2 * MIB, [], "over the limit of 1 MiB", id="long"),
    pytest.param(b"a," * 20000, [], "over the limit of 16384 columns", id="wide"),
    (b"a,a\n", ["columns=a"], "2 columns are named 'a'"),
    (b"", [], b""),
    (b"\n\n", [], "has no header"),
    ("a,b\n".encode("utf-16"), [], "is UTF-16"),
    (gzip.compress(b"a,b\n", mtime=0), [], "does it need 'decompress'?"),
    (b"a\n", ["where=a"], "'a' is not a condition"),
    (b"a\n", ["colums=a"], "unknown argument 'colums=a'"),
    (b"a\n", ["columns=a", "columns=a"], "'columns' is given twice"),
])
def test_select_on_odd_input(data, words, expected):
    output = applet(data, "select", *words)
    assert output == expected if isinstance(expected, bytes) else expected in output


def test_an_unknown_column_fails_that_file_alone(viola):
    make_image(viola.folder, {"d/good": b"id,land\n1,FI\n", "d/bad": b"id,country\n1,FI\n"})
    viola.start(DISK + view("v", "/d", "select where=land=FI")
                + view("w", "/d/bad", "select where=land=FI"))
    reason = "there is no column 'land'; the header has 'id', 'country'"
    assert reason in viola.ctl("wait", "w", expect=1).stderr
    assert reason in refusal(viola, "v/d/bad")
    assert fetch(viola, "v/d/good") == b"id,land\n1,FI\n"
    assert (viola.node("v")["state"], viola.node("w")["state"]) == ("degraded", "failed")


@pytest.mark.parametrize("words, reason", [
    ("select colums=a", "applet 'select': unknown argument 'colums=a'"),
    ("compress level=99", "the level is 1 to 19"),
    ("crypt", "it needs key-file=PATH"),
    ("crypt key-file=absent", "cannot use the key file"),
])
def test_apply_refuses_wrong_arguments(viola, words, reason):
    make_image(viola.folder, {"a": b"a\n"})
    viola.start(DISK).configure(DISK + view("v", "/a", words))
    assert reason in viola.ctl("apply", expect=1).stderr


@pytest.mark.slow
@pytest.mark.parametrize("tool", ["zstd", "gzip"])
def test_compression_agrees_with_the_real_tools(viola, tool):
    data = compressible(9 * MIB + 2)
    pieces = b"".join(pipe(data[at:at + 700 * KIB], tool, "-1")
                      for at in range(0, len(data), 700 * KIB))
    plain = {"large": data, "even": data[:2 * MIB], "empty": b""}
    make_image(viola.folder, {
        **{f"plain/{name}": contents for name, contents in plain.items()},
        **{f"packed/{name}": pipe(contents, tool, "-1") for name, contents in plain.items()},
        "packed/pieces": pieces, "packed/cut": pieces[:-5], "packed/text": b"text",
        "packed/rotten": pieces[:999] + bytes(99) + pieces[1098:]}, size="128M")
    viola.start(DISK + SMALL_CACHE + view("c", "/plain", f"compress {tool} level=1")
                + view("x", "/packed", "decompress"))
    for name, contents in plain.items():
        assert pipe(fetch(viola, f"c/plain/{name}"), tool, "-d") == contents
        assert fetch(viola, f"x/packed/{name}") == contents
    assert_random_reads_match(viola.connect("c/plain/large"), fetch(viola, "c/plain/large"), 20)
    assert_random_reads_match(viola.connect("x/packed/pieces"), data)
    assert_random_reads_match(viola.connect("x/packed/large"), data, 15)
    assert "cut short" in refusal(viola, "x/packed/cut")
    assert "neither zstd nor gzip" in refusal(viola, "x/packed/text")
    assert "damaged near byte" in refusal(viola, "x/packed/rotten")


def test_a_random_read_starts_at_a_point_of_the_index(viola):
    """More points than the index holds, and far more output than the cache."""
    frame = pipe(b"\0" * 200 * KIB, "zstd") + b"\x50\x2a\x4d\x18\x00\x80\0\0" + b"x" * 32 * KIB
    make_image(viola.folder, {"a": frame * 1800 + pipe(b"mark", "zstd") + frame * 700}, size="160M")
    viola.start(DISK + SMALL_CACHE + view("v", "/a", "decompress"))
    client = viola.connect("v/a")
    before = viola.node("d")["io"]["bytes-read"]
    assert client.get_size() == 2500 * 200 * KIB + 4
    assert client.pread(6, 1800 * 200 * KIB - 1) == b"\0mark\0"
    assert viola.node("d")["io"]["bytes-read"] - before < 5 * MIB


def test_parallel_readers_of_one_frame(viola):
    data = compressible(40 * MIB)
    make_image(viola.folder, {"a": pipe(data, "zstd", "-1")})
    viola.start(DISK + "[view-class default]\ncache = 2M\nconcurrency = 2\n"
                + view("v", "/a", "decompress", "compress level=1", "decompress"))
    copies = [subprocess.Popen(["nbdcopy", viola.uri("v/a"), viola.folder / f"out{index}"])
              for index in range(3)]
    for index, copy in enumerate(copies):
        assert copy.wait() == 0 and (viola.folder / f"out{index}").read_bytes() == data


def decrypt_as_documented(data, key_file):
    sodium, key = ctypes.CDLL("libsodium.so"), hashlib.blake2b(key_file).digest()[:32]
    plain, size = b"", ctypes.c_ulonglong
    for index, at in enumerate(range(24, len(data), 65576)):
        nonce, sealed = data[at:at + 24], data[at + 24:at + 65576]
        place, out = data[:24] + index.to_bytes(8, "little"), ctypes.create_string_buffer(65536)
        assert sodium.crypto_aead_xchacha20poly1305_ietf_decrypt(
            out, None, None, sealed, size(len(sealed)), place, size(32), nonce, key) == 0
        plain += out.raw[:len(sealed) - 16]
    return plain


@pytest.mark.parametrize("text", [
    "Summer2026!Summer", "correct horse battery staple, and More", "1234567890123456\n",
    "correct-horse-battery-staple-again", "\ufeffhyvää huomenta Suomi\r\n",
    "очень-секретный-пароль"])
def test_crypt_does_not_encrypt_with_a_passphrase(tmp_path, text):
    key = tmp_path / "key"
    key.write_text(text)
    key.chmod(0o600)
    assert "holds a passphrase" in applet(b"data", "crypt", f"key-file={key}")


def test_crypt_takes_random_keys_as_text(tmp_path):
    key = tmp_path / "key"
    key.touch(0o600)
    noise = hashlib.sha256(b"seed").digest()
    for content in (noise[:16], noise[:16].hex().encode() + b"\n", base64.encodebytes(noise[:16]),
                    base64.b64encode(noise)):
        key.write_bytes(content)
        sealed = applet(b"data", "crypt", f"key-file={key}")
        assert decrypt_as_documented(sealed, content) == b"data"


def test_crypt_decrypts_what_a_passphrase_encrypted(tmp_path):
    key = tmp_path / "key"
    key.write_text("Summer2026!Summer")
    key.chmod(0o600)
    sealed = base64.b64decode(
        "VklPTEFWVzG/CbR4+lO9/WVbFbrxycs579pxTpdAtL7+4J/d"
        "G0TIFJWFBH7Tadmc23Ct2WOjawG6geA0rJ/ngT4V4M0=")
    assert applet(sealed, "crypt", "decrypt", f"key-file={key}") == b"data"


def test_crypt_in_both_directions(viola):
    files = {"large": os.urandom(7 * MIB + 1), "even": bytes(256 * KIB), "empty": b""}
    key, other = viola.folder / "my key", viola.folder / "other"
    key.write_bytes(os.urandom(32))
    other.write_bytes(os.urandom(32))
    sealed = applet(files["large"], "crypt", f"key-file={key}")
    make_image(viola.folder, {
        **{f"plain/{name}": data for name, data in files.items()}, "sealed/whole": sealed,
        "sealed/cut": sealed[:24 + 65576], "sealed/bent": sealed[:-1] + bytes([sealed[-1] ^ 1])})
    viola.start(DISK + SMALL_CACHE + view("e", "/plain", 'crypt key-file="my key"')
                + view("f", "/plain", "crypt key-file=other")
                + view("x", "/sealed", 'crypt decrypt key-file="my key"')
                + view("y", "/sealed", "crypt mode=decrypt key-file=other")
                + view("z", "/plain", "compress", "crypt key-file=other",
                       "crypt decrypt key-file=other", "decompress"))
    for name, data in files.items():
        output = fetch(viola, f"e/plain/{name}")
        assert decrypt_as_documented(output, key.read_bytes()) == data
        assert applet(output, "crypt", "decrypt", f"key-file={key}") == data
        assert decrypt_as_documented(fetch(viola, f"f/plain/{name}"), other.read_bytes()) == data
        assert fetch(viola, f"z/plain/{name}") == data
    even = fetch(viola, "e/plain/even")
    assert len({even[at:at + 24] for at in range(24, len(even), 65576)}) == 5
    assert_random_reads_match(viola.connect("e/plain/large"), fetch(viola, "e/plain/large"))
    assert_random_reads_match(viola.connect("x/sealed/whole"), files["large"])
    assert_random_reads_match(viola.connect("z/plain/large"), files["large"], 20)
    assert "cut short" in refusal(viola, "x/sealed/cut")
    assert "the data is damaged" in refusal(viola, "x/sealed/bent")
    assert "the key is wrong" in refusal(viola, "y/sealed/whole")


def key_frames(file):
    """The time and hash of each decoded key frame, and the number of all frames."""
    frames = json.loads(pipe(b"", "ffprobe", "-v", "error", "-select_streams", "v", "-of", "json",
                             "-show_entries", "frame=key_frame,best_effort_timestamp_time",
                             file))["frames"]
    decoded = run("ffmpeg", "-v", "error", "-i", file, "-map", "0:v", "-fps_mode", "passthrough",
                  "-f", "framemd5", "-")
    assert not decoded.stderr
    hashes = [line.split()[-1] for line in decoded.stdout.splitlines() if line[0] != "#"]
    times = [float(frame["best_effort_timestamp_time"]) for frame in frames]
    return [(round(time - times[0], 2), picture) for frame, time, picture
            in zip(frames, times, hashes, strict=True) if frame["key_frame"]], len(frames)


@pytest.mark.slow
@pytest.mark.parametrize("name, codec", [("a.mp4", "libx264"), ("a.mkv", "libx264"),
                                         ("a.ts", "libx264"), ("a.webm", "libvpx"),
                                         ("a.avi", "mpeg4")])
def test_frames_keeps_a_playable_video_of_the_key_frames(viola, name, codec):
    source = viola.folder / name
    run("ffmpeg", "-f", "lavfi", "-i", "testsrc2=d=4:s=320x240", "-f", "lavfi", "-i", "sine=d=4",
        "-c:v", codec, "-g", "12", "-b:v", "3M", source)
    make_image(viola.folder, {f"v/{name}": source.read_bytes(), "v/text": b"no video\n" * 99,
                              "packed": pipe(source.read_bytes(), "zstd")})
    viola.start(DISK + view("k", "/v", "frames") + view("p", "/packed", "decompress", "frames"))
    (viola.folder / "out").write_bytes(fetch(viola, f"k/v/{name}"))
    expected, count = key_frames(source)
    assert key_frames(viola.folder / "out") == (expected, len(expected))
    assert 5 < len(expected) < count
    assert fetch(viola, "p/packed") == (viola.folder / "out").read_bytes()
    assert "not a video" in refusal(viola, "k/v/text")


def test_the_applet_in_the_manual(viola):
    source = (ROOT / "layers/view/README.md").read_text().split("```c\n")[1].split("```")[0]
    run("cc", "-shared", "-fPIC", "-Wall", "-Werror", f"-I{ROOT}/include", "-xc", "-", "-o",
        viola.folder / "head.so", input=source)
    data = b"".join(b"line %d\n" % index for index in range(900000))
    make_image(viola.folder, {"a": data})
    viola.start(DISK + SMALL_CACHE
                + view("v", "/a", "head 800000").replace(f"{BUILD}/tests/applets", "."))
    assert_random_reads_match(viola.connect("v/a"), data[:data.index(b"line 800000")])
