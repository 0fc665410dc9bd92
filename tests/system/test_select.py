"""`select` on files as people save them: the rows of the clean file, or advice that works."""

import csv
import io
import shlex
import subprocess
import tempfile
import unicodedata

import pytest

from support import BUILD
from support.views import DISK, assert_random_reads_match, fetch, make_image, view


def select(data, words, pipe=False):
    """Returns the output as bytes, or the complaint as text."""
    data = data.encode() if isinstance(data, str) else data
    with tempfile.TemporaryFile() as file:
        file.write(data)
        file.seek(0)
        result = subprocess.run([BUILD / "viola-applet", "select", *shlex.split(words)],
                                capture_output=True, **{"input": data} if pipe else {"stdin": file})
    return result.stderr.decode() if result.returncode else result.stdout


def ids(data, words, **options):
    output = select(data, f"{words} columns=id", **options)
    assert isinstance(output, bytes), output
    header, *rows = output.decode().splitlines()
    assert header.strip('" ').lower() == "id"
    return " ".join(rows)


def column(cells, separator=","):
    """A table of ids from 1, and of the cells, which '|' separates, as the column x."""
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator="\n").writerows(
        [("id", "x"), *enumerate(cells.split("|"), 1)])
    return text.getvalue()


def where(condition):
    return shlex.quote(f"where={condition}")


@pytest.mark.parametrize("cells", [
    "2024-11-30|2025-03-04|2025-04-03", "2024/11/30|2025/3/4|2025/4/3",
    "20241130|20250304|20250403", "11/30/2024|3/4/2025|4/3/2025",
    "30/11/2024|04/03/2025|03/04/2025", "30-11-2024|04-03-2025|03-04-2025",
    "1.11.2024|4.3.2025|3.4.2025", "30. 11. 2024|4. 3. 2025|3. 4. 2025",
    "11/30/24|3/4/25|4/3/25", "30-NOV-24|04-MAR-25|03-APR-25",
    "30 Nov 2024|4 Mar 2025|3 Apr 2025", "Nov. 30, 2024|March 4th, 2025|Thursday, April 3, 2025",
    "2024年11月30日|2025年3月4日|2025年4月3日", "30/11/2024|2025-03-04|3 April 2025",
    "11/30/2024 1:05 PM|3/4/2025 12:00\u202fAM|4/3/2025 11:59:59 pm",
    "2024-11-30T10:00:00.5Z|2025-03-04 00:00:00+00:00|Thu, 03 Apr 2025 10:00:00 GMT"])
def test_dates_in_any_spelling(cells):
    table = column(cells + "||NULL|NA|n/a|0000-00-00")
    for condition, expected in [("x>=2025-03-04", "2 3"), ("x<2025-04", "1 2"),
                                ("x=4 Mar 2025", "2"), ("x>04.03.2025", "3"),
                                ("x<3/20/2025", "1 2"), ("x!=2025-03-04", "1 3 4 5 6 7 8")]:
        assert ids(table, where(condition)) == expected, condition


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("cells", [
    "17|42000|-2500.5", "17|42,000|-2,500.50", "17|42.000|-2.500,5", "17|42 000|\u22122 500,5",
    "17|42\u00a0000|-2\u202f500,5", "17|42'000|-2\u2019500.5", "$17.00|$42,000|($2,500.50)",
    "17 €|42.000 €|-2.500,50 €", "EUR 17|EUR 42000|EUR -2500.5", "+17|42000.|2500.5-",
    "1.7e1|4.2E+04|-2.5005e3", "１７|４２０００|－２５００．５", " 17 |'42000|-$2,500.5"])
def test_numbers_in_any_spelling(cells, separator):
    table = column(cells + "||NULL|N/A|-", separator)
    for condition, expected in [("x>100", "2"), ("x<=17", "1 3"), ("x=42000", "2"),
                                ("x>=-2,500.5", "1 2 3"), ("x=-2500,5", "3")]:
        assert ids(table, where(condition)) == expected, condition


@pytest.mark.parametrize("cells, condition, expected", [
    ("1.125|3.375", "x>2", "2"), ("1.125|3.375", "x>1.250", "2"), ("1|2", "x>1.250", "2"),
    ("1,234|9", "x<5000", "1 2"), ("900|1,500|2.5", "x>1,000", "2"), ("1,00,000|5", "x>9", "1"),
    ("5%|25 %|12,5%", "x>10%", "2 3"), ("inf|-Inf|NaN|3", "x>0", "1 4"),
    ("02134|2134", "x=02134", "1"), ("1E3|1000|1E03", "x=1E3", "1"), ("007|12", "x<10", "1"),
    ('="02134"|2134', "x=02134", "1"), ("7A|7|7.0", "x=7", "2 3"),
    ("9007199254740992|9007199254740993", "x=9007199254740993", "2"),
    (f"{10**30}|{10**30 + 1}", f"x>{10**30}", "2"),
    ("TRUE|false|True|yes|0|1|", "x=true", "1 3 4 6"), ("TRUE|FALSE", "x=0", "2"),
    ("NO|N|0", "x=NO", "1"), ("1.2.10|1.2.3|2.1.10", "x=1.2.10", "1"),
    ("1/2/2025|3/4/2025", "x>2024-12-31", "1 2"),
    ("1/20/2025|3/4/2025|3/2/2025", "x>3/3/2025", "2"),
    ("9:05|10:30|1:15 PM", "x>10:00", "2 3"), ("12/31/99|1/1/00", "x<2000-01-01", "1"),
    ("2025-03-04T01:00+05:30|2025-03-03T19:00-0500", "x>2025-03-03T22:00Z", "2"),
    ("Åre|A\u030are|Are", "x=Åre", "1 2"), ("Åre|A\u030are|Are", "x!=A\u030are", "3"),
    ("Åre|A\u030are|Are", "x>Z", "1 2"), ("a\u00a0| a |\u200ba|b", "x=a", "1 2 3"),
    ("12|Ann|Zoe", "x<M", "1 2"), ("4k|512", "x=4k", "1"), ("<b>|b", "x=<b>", "1"),
    ("<18|18", "x==<18", "1"), ("25/03/14|99/12/31", "x>2020-01-01", "1"),
    ("25/03/04|25/03/05", "x>2000-01-01", "1 2"), ("1/2/2025|2/1/2025", "x=1/2/2025", "1"),
    ("25/03/04|04/03/25", "x=25/03/04", "1"), ("7 Main St|Room 7|A7|70 kg|7", "x=7", "5"),
    ("12.1.10|10.1.12|10.13.11|13.1.10|1.10.12", "x=10.1.12", "2"),
    ("2025-03-04 10:00 +0000 UTC|2025-03-04 10:00 CST|2025-03-04T10:00+01:00[Europe/Paris]|"
     "2025-03-04 10:00:00.123456789012|2025-03-03 10:00 IST", "x>=2025-03-04", "1 2 3 4"),
    ("01|03||12", "x=3", "2"), ("5|+5|-5", "x=+5", "1 2"), ("+3584012|3584012", "x=+3584012", "1"),
    ("2024-Q4|2025-Q1|NA|2025-Q2", "x>=2025-Q1", "2 4"), ("2019/20|2021/22", "x<2020/21", "1"),
    *[("1|2|3", f"x{sign}2", expected) for signs, expected in [
        (">= => ≥", "2 3"), ("<= =< ≤", "1 2"), ("= == ===", "2"), ("!= <> !== ≠", "1 3")]
      for sign in signs.split()]])
def test_a_cell_with_one_meaning(cells, condition, expected):
    assert ids(column(cells), where(condition)) == expected


def assert_advice_works(table, words, complaint, remedies):
    refusal = select(table, f"{words} columns=id")
    assert isinstance(refusal, str) and complaint in refusal, refusal
    for remedy, expected in remedies.items():
        assert remedy in refusal
        others = "" if remedy.startswith("where=") else words
        assert ids(table, f"{others} {remedy}") == expected, remedy


@pytest.mark.parametrize("cells, condition, culprit, remedies", [
    ("17|42.000", "x>100", "42.000", {"decimal=point": "", "decimal=comma": "2"}),
    ("17|42,000", "x>100", "42,000", {"decimal=point": "2", "decimal=comma": ""}),
    ("|42.000|1,5|2.5", "x>100", "42.000", {"decimal=point": "", "decimal=comma": "2"}),
    ("0,5|900", "x>1.250", "900", {"where='x>1250'": "", "where='x>1.2500'": "2"}),
    ("1|900", "x>1,250", "900", {"where='x>1250'": "", "where='x>1.2500'": "2"}),
    ("1/1/2025|3/4/2025", "x>2025-03-20", "3/4/2025", {"dates=dmy": "2", "dates=mdy": ""}),
    ("|3/4/2025|1/13/2025|13/1/2025", "x>2025-03-20", "3/4/2025", {"dates=dmy": "2"}),
    ("2025-01-01|2025-03-20", "x>3/4/2025", "2025-03-20", {"dates=dmy": "", "dates=mdy": "2"}),
    ("1.1.2025|20.3.2025", "x>3/4/2025", "20.3.2025", {"dates=dmy": "", "dates=mdy": "2"}),
    ("|25-03-14", "x>2020-01-01", "25-03-14", {"dates=ymd": "2", "dates=dmy": ""}),
    ("|25/03/04", "x>2020-01-01", "25/03/04", {"dates=ymd": "2", "dates=dmy": ""}),
    ("|30.11.24|04.03.25|03.04.25", "x>=2025-03-04", "30.11.24", {"dates=dmy": "3 4"}),
    ("|2025-03-01", "x>25/03/04", "2025-03-01", {"dates=ymd": "", "dates=dmy": "2"}),
    *[(f"900|{cell}", "x=900", cell, {"text=x": "1"})
      for cell in ("900kg", "900g", "900,0 m²", "900\u00a0°C", "Rs. 900", "HK$900")],
    ("9 kg|900 kg", "x=900", "900 kg", {"where='x=900 kg'": "2"}),
    ("2025-W10|2025-W9", "x>2025-W05", "2025-W9", {"text=x": "1 2"}),
    ("|2025-03-04", "x=2025", "2025-03-04", {"text=x": ""}),
    ("3|03", "x=3", "03", {"text=x": "1", "number=x": "1 2"}),
    ("1/1/99|1/1/45", "x>2000-01-01", "1/1/45", {"first-year=1930": "", "first-year=2000": "1 2"}),
    ("|2025-03-04T01:00+05:30", "x>=2025-03-04", "2025-03-04T01:00+05:30",
     {"zone=UTC": "", "zone=+02:00": "", "zone=ignore": "2"}),
    ("2025-03-04|to do", "x>2025-01-01", "to do", {"missing='to do'": "1", "text=x": "1 2"}),
    ("|45720", "x=2025-03-04", "45720", {"text=x": ""}),
    ("5|#DIV/0!", "x>1", "#DIV/0!", {"missing='#DIV/0!'": "1"}),
    ("5|2k", "x=2000", "2k", {"text=x": ""}), ("|2000", "x=2k", "2000", {"text=x": ""}),
    ("|2025-03-04", "x<today", "2025-03-04", {"text=x": "1 2"}),
    ("2134|02134", "x=2134", "02134", {"text=x": "1", "number=x": "1 2"}),
    ("1000|1E3", "x!=1000", "1E3", {"text=x": "2", "number=x": ""}),
    ("1|1.23457E+15", "x=1234567890123456", "1.23457E+15", {"number=x": ""}),
    ("0%|15%|25%", "x>0.2", "15%", {"number=x": "3"}),
    ("$1|€9", "x>$5", "€9", {"number=x": "2"})])
def test_a_cell_with_two_meanings(cells, condition, culprit, remedies):
    assert_advice_works(column(cells, ";"), where(condition), f"line 3 has '{culprit}' for 'x'",
                        remedies)


@pytest.mark.parametrize("words, complaint", [
    ("where=x>1k", "'1k' is neither a number nor a date"),
    ("where=x>Feb-25", "is neither a number nor a date"),
    ("where=x>2025-13-45", "is neither a number nor a date"),
    *[(where(f"x{sign}a"), "unclear operator") for sign in ("=>", "><", ">>", "=!", "> =", "=~")],
    ("where=x>1 text=y", "'text' names 'y'"), ("dates=us", "'dates' is dmy, mdy or ymd"),
    ("zone=Mars", "'zone' is UTC"), ("first-year=30", "four digits"),
    ("encoding=klingon", "'iconv -l'"), ("encoding=UTF-8//IGNORE", "'iconv -l'")])
def test_wrong_arguments(words, complaint):
    assert complaint in select("x\n", words)


HEAD, BODY = "id,city,sum\n", "1,Oulu,5\n2,Åre,70\n3,Pori,900\n"


@pytest.mark.parametrize("table", [
    "Sales\n" + HEAD + BODY,
    '"Sales, by city",,\n,,\n' + HEAD + BODY,
    "sum\n\n" + HEAD + BODY, "# Made: today\n# By: us\n" + HEAD + BODY, "Who,,What\n" + HEAD + BODY,
    "city,Oulu\nsum,975\n\n" + HEAD + BODY, "Sales, 2025\n" + (HEAD + BODY).replace(",", ";"),
    '\ufeff"sep=;"\r\nSales\r\n' + (HEAD + BODY).replace(",", ";"),
    ' ID ," city ",Sum\u00a0\n' + BODY,
    HEAD + ",,(EUR)\n" + BODY, HEAD + BODY + "Total,,975\n", HEAD + BODY + "\n(3 rows)\n",
    HEAD + BODY + "Made by us,,\n", "```csv\n" + HEAD + BODY + "```\n",
    HEAD + BODY.replace("\n2", "\n\ufeff" + HEAD + "2"), HEAD + BODY.replace("\n", ",\n \n,,\n"),
    HEAD + "--,----,---\n" + BODY, HEAD + BODY.replace("\n2", "\nPage 2,,\n" + HEAD + "2"),
    unicodedata.normalize("NFD", HEAD + BODY)])
def test_what_surrounds_the_table(table):
    assert ids(table, "where=sum>10") == "2 3"
    assert ids(table, "where=city!=Åre") == "1 3"
    assert len(select(table, "").splitlines()) == 4


@pytest.mark.parametrize("table, words, complaint, remedies", [
    ("id,x\nShell,5\nTotal,7\n", "where=x>1", "line 3, 'Total,7'",
     {"footers=drop": "Shell", "footers=keep": "Shell Total"}),
    ("id,x,y\n1,a,5\n2,b,2\nYhteensä,,7\n", "where=y>1", "line 4", {"footers=drop": "1 2"}),
    ("id,x,y\nAnn,a,5\nTotal sales,,5\n", "where=y>1", "line 3", {"footers=drop": "Ann"}),
    ("id,x\n1,a\nx,id\n", "where=x!=b", "line 3, 'x,id'", {"footers=keep": "1 x"}),
    ("id,x\n1,a\nA 7,\n3,c\n", "", "line 3",
     {"footers=keep": "1 A 7 3", "footers=drop": "1 3"}),
    ("id,x\nAnn,5\nMade by us\n", "where=x!=1", "line 3", {"footers=drop": "Ann"}),
    ('id,x\n1,"a\n2,b\n3,"c"\n', "where=x=b", "line 2, '1,\"a'", {"quotes=line": "2"}),
    ('id,x\r\n\r\n1,"a\r\n2,b\r\n', "where=x=b", "line 3", {"quotes=line": "2"}),
    ('id,x\n1,"a\n2,b\n3,5"\n', "where=x!=c", "line 2",
     {"quotes=line": "1 2 3", "quotes=multiline": "1"}),
    ('id,x,y\n1,"a,b\n2,c,5"\n', "where=x!=z", "line 2", {"quotes=line": "1 2"}),
    ('id,x\n"1\n",0\n2,1\n3,"4,000"\n', "where=x>9",
     "line 5 has '4,000'", {"decimal=point": "3"}),
    ("id\n1,5\n", "", "line 2", {"separator=tab": "1,5"}),
    ("id,x\n1,Åre\n".encode("latin-1"), "where=x=Åre", "line 2 is not valid UTF-8 after '1,'",
     {"encoding=windows-1252": "1"}),
    ("id,x\n1,Åre\n".encode("utf-16"), "where=x=Åre", "is UTF-16", {"encoding=UTF-16": "1"}),
    ("id,x\n1,Åre\n".encode("utf-16-le"), "where=x=Åre", "not text", {"encoding=UTF-16LE": "1"})])
def test_a_table_with_two_meanings(table, words, complaint, remedies):
    assert_advice_works(table, words, complaint, remedies)


@pytest.mark.parametrize("header", ["city,id,sum", '\ufeff"SUM","City","id"', "id;city;sum",
                                    "id,town,sum", "id,sum", "id,city,zip,sum",
                                    "\nid,city,zip,sum", "zip,id,sum"])
def test_an_appended_file_with_other_columns_is_refused(header):
    refusal = select(f"{HEAD}{BODY}{header}\nOulu,4,8\n", "where=city=Oulu")
    assert f"line {5 + header.count(chr(10))}," in refusal
    assert "the header of another file" in refusal


def test_a_file_appended_without_a_line_end_is_refused():
    assert "line 3, '2,7id,x'" in select("id,x\n1,5\n2,7id,x\n3,9\n", "where=x=9")


@pytest.mark.parametrize("pipe", [False, True])
def test_a_lone_name_amid_the_rows_is_data_wherever_a_block_ends(pipe):
    table = "id,x\r\n" + "Ann Lee\r\nDune: Part Two,\r\nUp,5\r\n" * 20000
    assert select(table, "columns=id", pipe) == b"id\n" + b"Ann Lee\nDune: Part Two\nUp\n" * 20000


def test_another_column_can_show_the_decimal_point():
    assert ids("id\tx\tp\n1\t1.125\t0.04\n2\t3.375\t0.5\n", "where=x>2") == "2"
    assert "decimal=point" in select("id\tx\tsection\n1\t1.125\t1.2\n", "where=x>2")


def test_columns_with_one_name_or_with_accents():
    assert "write x[1] or x[2]" in select("id,x,x\n1,a,b\n", "where=x=b")
    assert ids("id,x,x\n1,a,b\n2,b,a\n", "where=x[2]=b") == "1"
    assert ids("id,ma\u0308a\u0308ra\u0308\n1,5\n", "where=määrä=5") == "1"


def test_what_only_looks_odd_is_kept():
    table = 'id,x\n1,"Main St\nOulu, FI"\n2,Total\n3,x\n4\n'
    assert ids(table, "where=x!=a") == "1 2 3 4"
    assert "no column 'x'" in select("key,value\nx,a\nid,b\n", "where=x=a")
    assert select('id,x\n1,"a\n2,"b"\n', "quotes=line") == b'id,x\n1,"""a"\n2,"b"\n'


def test_accents_are_checked_at_every_place_in_a_block():
    table = "x\n" + "".join(f"{'a' * count}äö€é\n" for count in range(130))
    assert select(table, "").decode() == table
    for count in range(58, 64):
        for wrong in (b"\xc3\xa4\xa4", b"\xc1\xa4", b"\xc3a"):
            assert "line 2 is not valid" in select(b"x\n" + b"a" * count + wrong + b"\n", "")


def test_text_that_is_invalid_in_its_encoding_names_the_argument():
    good = "id,x\r\n" + "1,äö€\r\n" * 30000
    assert select(good, "").decode() == good.replace("\r", "")
    for data, words in [(good.encode() + b"2,\xc3", ""), (good.encode() + b"2,\xed\xa0\x80\n", ""),
                        (good.encode("cp1252") + b"2,\x81\n", "encoding=cp1252"),
                        (good.encode("utf-16") + b"2", "encoding=UTF-16")]:
        refusal = select(data, words)
        assert "line 30002 is not valid" in refusal and "encoding=" in refusal


@pytest.mark.parametrize("first, last, condition", [
    ("42.000", "0,5", "x>100"), ("4/3/2025", "1/13/2025", "x>2025-03-20")])
def test_evidence_at_the_far_end_counts(first, last, condition):
    table = column(f"{first}{'|' * 100000}{last}")
    assert ids(table, where(condition)) == "1"
    assert ids(column(f"{first}|{last}"), where(condition), pipe=True) == "1"
    assert "can be read two ways" in select(table, where(condition), pipe=True)


def test_a_late_cell_that_contradicts_rows_already_sent_is_refused():
    assert "line 100003 has '0,5'" in select(column(f"0.5|42.000{'|' * 100000}0,5"), "where=x>100")
    table = column(f"42.000{'|' * 100000}0,5")
    assert "line 100002 has '0,5'" in select(table, "where=id<9 where=x>100", pipe=True)


def test_views_convert_and_start_anywhere(viola):
    rows = [f"{i};{i % 900 + 1}.000;{'Åre 😀' * (i % 9)}\n" for i in range(80000)] + ["0;0,5;\n"]
    head = "id;x;note\n"
    text = ("Title\n" + head + "".join(rows)).replace("\n", "\r\n").rstrip()
    files = {"utf-8": text.encode(), "gb18030": text.encode("gb18030"),
             "utf-16": ("\ufeff" + text).encode("utf-16-be")}
    make_image(viola.folder, files)
    viola.start(DISK + "[view-class default]\ncache = 2M\n" + "".join(
        view(name, f"/{name}", f"select where=x>100000 {f'encoding={name}' * (name != 'utf-8')}")
        for name in files))
    kept = [row for i, row in enumerate(rows[:-1]) if i % 900 >= 100]
    expected = (head + "".join(kept)).encode()
    for name in files:
        assert fetch(viola, f"{name}/{name}") == expected
        assert_random_reads_match(viola.connect(f"{name}/{name}"), expected, 10)
