"""Files that could be taken for something else give the right value, or name the option that settles them."""

import csv
import io
import json
import sys
import warnings
from decimal import Decimal

import duckdb
import pytest

import ivm as package
from ivm.cli.app import entry
from tests.oracle import RINGS

CYCLE = [(11, 12), (12, 13), (13, 14), (14, 11)]
GERMAN = "payer;payee;amount;day\na;b;1.200;03.01.2024\nc;d;12.000;16.01.2024\n"
BANK = "Timestamp,From Bank,Account,To Bank,Account,Amount\n"


def lines(template):
    return "".join(template.format(i=i, u=u, v=v) + "\n" for i, (u, v) in enumerate(CYCLE))


@pytest.fixture
def con():
    """Commands reach it as ":memory:m", at no cost of a checkpoint."""
    with duckdb.connect(":memory:m", config={"autoinstall_known_extensions": "false"}) as con:
        yield con


@pytest.mark.parametrize(
    ("text", "options", "note"),
    [
        (",0,1\n" + lines("{i},{u},{v}"), [], "took columns 2 and 3"),
        (",0,1,2\n" + lines("{i},{u},{v},0.5"), [], "took columns 2 and 3"),
        ("id,0,1\n" + lines("{i},{u},{v}"), [], "took columns 2 and 3"),
        ('"","V1","V2"\n' + lines('"{i}",{u},{v}'), [], "took columns 'V1' and 'V2'"),
        ("Unnamed: 0,a,b\n" + lines("{i},{u},{v}"), [], "took columns 'a' and 'b'"),
        ("0,1\n" + lines("{u},{v}"), [], "if pandas numbered the columns, add --header"),
        (lines("v{u}\tpp\tv{v}"), [], "took columns 1 and 3"),
        (lines("{u} -> {v}"), [], "took columns 1 and 3"),
        (lines("v{u},v{v},friend"), [], "took columns 1 and 2"),
        (lines("2024-01-0{i},{u},{v}"), [], "took columns 2 and 3"),
        (lines("{u} {v} 7"), [], "took columns 1 and 2"),
        ("c a square\np edge 14 4\n" + lines("e {u} {v}"), [], ""),
        (lines("{u} {v} {{'a': 1, 'b': 2}}"), [], ""),
        ("4 4\n2 4\n1 3\n2 4\n1 3\n", [], "is read as a METIS graph"),
        ("14 4\n" + lines("{u} {v}"), [], "could be the numbers of vertices and edges"),
        ("# Nodes: 4 Edges: 3\n" + lines("{u} {v}"), [], "3 edges are declared, but the file has 4"),
        (BANK + lines("2022/09/01 00:20,1,{u},2,{v},5.5"), ["--columns", "3,5"], "is called 'Account_1'"),
    ],
)
def test_a_square_is_found_and_the_guess_is_told(ivm, text, options, note):
    outcome = ivm("count", ivm.file(text), *options)
    assert outcome.numbers == [1]
    assert note in outcome.err


@pytest.mark.parametrize(
    ("text", "option"),
    [
        (lines("{i},{u},{v}"), "--columns 2,3"),
        (lines("170000000{i} {u} {v}"), "--columns 2,3"),
        (lines("{u} 7 {v}"), "--columns 1,3"),
        ("1 2 4\n2 1 3\n3 2 4\n4 1 3\n", "--input-format adjacency"),
        ("a b d\nb a c\nc b d\nd a c\n", "--input-format adjacency"),
        ("a b d\nb c\nc d\nd\n", "--input-format adjacency"),
        ("a b d\nb c\nc d\n", "--input-format adjacency"),
        ("a,b,d\nb,c\nc,d\n", "--input-format adjacency"),
        (lines("{u}: {v}"), "--input-format adjacency"),
        ("a pp b d\nb pp c\nc pp d\n", "--input-format sif"),
        ("0 1 0 1\n1 0 1 0\n0 1 0 1\n1 0 1 0\n", "--input-format matrix"),
        (",0,1,2,3\n0,0,1,0,1\n1,1,0,1,0\n2,0,1,0,1\n3,1,0,1,0\n", "--input-format matrix"),
    ],
)
def test_a_file_in_doubt_names_the_option_that_finds_its_square(ivm, text, option):
    name, value = option.split()
    error = ivm("count", ivm.file(text), status=1).err.splitlines()[-1]
    assert name in error
    assert name == "--columns" or value in error
    assert ivm("count", "f", name, value).numbers == [1]


def test_columns_of_json_are_no_keys(ivm):
    assert "orient='records'" in ivm.error("count", ivm.file('{"src": {"0": 1}, "dst": {"0": 2}}'))


def test_a_data_frames_index_is_no_column_of_a_table(ivm, con):
    ivm("load", ":memory:m", "e", ivm.file(",0,1\n" + lines("{i},{u},{v}")))
    assert con.sql("SELECT src, dst FROM e").fetchall() == CYCLE
    with package.connect() as db:
        db.execute("CREATE TABLE t(x INT, y INT)").apply("f", "t")
        assert db.execute("FROM t").fetchall() == CYCLE


def test_day_numbers_are_not_taken_for_seconds(ivm):
    arguments = ["count", ivm.file("1 2 1\n2 3 40\n3 4 80\n4 1 120\n"), "--time", "3", "--window"]
    assert "--time-format" in ivm.error(*arguments, "30d")
    assert ivm(*arguments, "30d", "--time-format", "d").numbers == [0]
    assert ivm(*arguments, "120d", "--time-format", "d").numbers == ivm(*arguments, "120s").numbers == [1]
    assert "is taken for seconds" in ivm(*arguments, "1m").err


def test_a_spreadsheets_day_numbers_name_their_option(ivm, con):
    con.execute("CREATE TABLE t(n INT, day DATE)")
    assert "--time-format excel" in ivm.error("load", ":memory:m", "t", ivm.file("n,day\n1,45304\n"))
    ivm("load", ":memory:m", "t", "f", "--time-format", "excel")
    assert con.sql("SELECT day::TEXT FROM t").fetchall() == [("2024-01-13",)]


@pytest.mark.parametrize("space", ["\u00a0", "\u2009", "\u3000"])
def test_pasted_sql_may_have_other_spaces(ivm, space):
    script = "CREATE TABLE t AS SELECT 'a b ' AS x; CREATE MATERIALIZED VIEW v AS FROM t ; FROM v; "
    out = ivm("sql", "-f", ivm.file(script.replace(" ", space)), "--format", "json").out
    assert json.loads(out) == [{"x": f"a{space}b{space}"}]


def test_a_point_that_may_separate_thousands_is_not_guessed(ivm, con):
    for text in (GERMAN, GERMAN.replace(";", "\t"), "a;b;n\nx;y;1.200\n"):
        assert "line 2: the point in '1.200' could mark" in ivm.error(
            "load", ":memory:m", "t", ivm.file(text)
        )
    for mark, amounts in [("comma", [(1200,), (12000,)]), ("point", [(1.2,), (12,)])]:
        ivm("load", ":memory:m", mark, ivm.file(GERMAN), "--decimal", mark)
        assert con.sql(f"SELECT amount FROM {mark}").fetchall() == amounts
    ivm("load", ":memory:m", "plain", ivm.file("a,b,n\nx,y,1.200\n"))
    assert con.sql("SELECT n FROM plain").fetchall() == [(1.2,)]


@pytest.mark.parametrize(
    "amounts",
    [
        ["1.200", "980,25", "-1.234.567,5"],
        ["1,200", "980.25", "-1,234,567.50"],
        ["1 200", "980,25", "−1\u00a0234\u202f567,50"],
        ["1.2E+03", "98025e-2", "-1234567.5"],
        ["1'200", "980.25", "-1’234’567.50"],
        ["₹1,200", "₹980.25", "-₹12,34,567.50"],
        ["$1,200.00", "$ 980.25", "($1,234,567.50)"],
        ["1.200,00 €", "980,25 €", "-1.234.567,50 €"],
    ],
    ids=lambda amounts: amounts[0],
)
def test_amounts_as_each_country_writes_them(ivm, con, amounts):
    ivm.file("n;amount\n" + "".join(f"1;{amount}\n" for amount in amounts))
    assert "amount DECIMAL(18,2)" in ivm("load", ":memory:m", "t", "f", "--money", "amount").err
    ivm("load", ":memory:m", "t", "f")
    expected = [(Decimal(text),) for text in ("1200", "980.25", "-1234567.5")]
    assert con.sql("SELECT amount FROM t").fetchall() == expected * 2


@pytest.mark.parametrize(
    ("amounts", "message"),
    [
        (["1,200"], "line 2: the comma in '1,200' could mark decimals or thousands"),
        (["1,5", "2.5"], "line 3: '2.5' does not fit the decimal comma"),
        (["$1", "€2"], "line 3: '€2' is not in $"),
        (["1", "n/a"], "line 3: 'n/a' is no amount"),
        (["1" * 37], "needs 39 digits"),
    ],
)
def test_amounts_that_are_refused(ivm, con, amounts, message):
    ivm.file("n;amount\n" + "".join(f"1;{amount}\n" for amount in amounts))
    assert message in ivm.error("load", ":memory:m", "t", "f", "--money", "amount")


def test_sums_of_money_run_on_the_counter(ivm, con):
    ivm("load", ":memory:m", "e", ivm.file("src;dst;paid\n" + lines("{u};{v};1.000,125")), "--money", "3")
    with package.connect(con) as db:
        view = db.create_view("paid", RINGS.replace("count(*)", "sum(a.paid)"))
        assert (view.algorithm, view.value) == ("heavy_light", Decimal("4000.5"))


def test_json_escapes_reach_a_list_column(ivm):
    tags = ["a\nb", 'q"', "é\\", "\t,]", None, "NULL"]
    with package.connect() as db:
        db.execute("CREATE TABLE t(tags TEXT[], s STRUCT(x TEXT), n INT[])")
        db.apply(ivm.file(json.dumps({"tags": tags, "s": {"x": "é\n"}, "n": [1, None]})), "t")
        assert db.execute("FROM t").fetchall() == [(tags, {"x": "é\n"}, [1, None])]
        with pytest.raises(package.InputError, match="f, line 1"):
            db.apply(ivm.file('{"tags": [], "s": null, "n": [1.5]}'), "t")


def test_apply_tells_of_a_row_of_totals(ivm):
    with duckdb.connect("db") as con:
        con.execute("CREATE TABLE t(name TEXT, n INT)")
    ivm.file("name,n\na,1\nTotal,1\n")
    for mode in ([], ["--resume"]):
        assert "line 3 looks like a row of totals" in ivm("apply", "db", "f", "--table", "t", *mode).err


def test_db_apply_has_the_file_options(ivm):
    with package.connect() as db:
        db.execute("CREATE TABLE t(who TEXT, paid DECIMAL(9, 2))")
        ivm.file("x:ann:1.200\nx:bob:2.500\n")
        assert db.apply("f", "t", delimiter=":", columns=[2, 3], header=False, decimal=",") == 2
        assert db.execute("FROM t").fetchall() == [("ann", 1200), ("bob", 2500)]
        with pytest.raises(package.InputError, match=r"with decimal='point' or decimal='comma'$"):
            db.apply(ivm.file("who;paid\nann;1.200\n"), "t")
        with pytest.raises(package.InputError, match=r"with header=True or header=False$"):
            db.apply(ivm.file("ann,bob\ncy,di\n"), "t")
        with pytest.raises(package.InputError, match="header is 'no'; give True or False"):
            db.apply("f", "t", header="no")
        with pytest.raises(package.InputError, match="sheet applies only to a file"):
            db.apply(db.sql("FROM t"), "t", sheet="a")
        with pytest.raises(TypeError, match="'heder'"):
            db.apply("f", "t", heder=True)
        with warnings.catch_warnings(record=True, action="always") as told:
            db.apply(ivm.file("who,paid\nZoë,1\nTotal,1\n"), "t")
        assert [("row of totals" in str(each.message), each.filename) for each in told] == [(True, __file__)]


@pytest.mark.parametrize(
    ("arguments", "content"),
    [
        (["load", ":memory:m", "e", "f"], b"+ 1 2\n- 1 2\n"),
        (["load", ":memory:m", "new", "f"], b'{"op": "d", "before": {"a": 1}}'),
        (["sql", "-f", "f"], b"SELECT '\xc3\xa9', '\xe9'"),
    ],
)
def test_advice_names_only_the_commands_own_options(ivm, con, tmp_path, arguments, content):
    con.execute("CREATE TABLE e(src INT, dst INT)")
    (tmp_path / "f").write_bytes(content)
    own = {word for option in entry.commands[arguments[0]].params for word in option.opts}
    error = ivm.error(*arguments)
    assert "; " in error
    assert {word for word in error.split() if word.startswith("--")} <= own


def test_a_wide_file_takes_no_statement_for_each_column(ivm, con):
    con.execute("CALL enable_logging('QueryLog', storage = 'memory')")
    ivm(
        "load",
        ":memory:m",
        "t",
        ivm.file(",".join(f"c{i}" for i in range(300)) + "\n" + "1.5," * 299 + "7\n"),
    )
    assert 0 < len(con.sql("FROM duckdb_logs")) < 100
    assert con.sql("SELECT c0, c299 FROM t").fetchall() == [(1.5, 7)]


NASTY = "\x1b[2J\x9b\x7f\u202e\r"


@pytest.mark.parametrize("format", ["table", "csv", "spreadsheet", "json"])
def test_no_format_sends_controls_to_a_terminal(ivm, monkeypatch, format):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "dumb")
    select = f"""SELECT '{NASTY}' AS "{NASTY}", ['{NASTY}'] FROM range(2) WHERE range::TEXT <> '{NASTY}'"""
    for statement in (select, f"SELECT 'a' AS explain_key, '{NASTY}' AS explain_value"):
        out = ivm("sql", "-c", statement, "--format", format).out
        assert "2J" in out
        assert not set(out) & set(NASTY.replace("[2J", ""))
    if format == "json":
        assert json.loads(out)[0]["explain_value"] == NASTY


def test_a_spreadsheet_gets_no_formula_and_a_pipe_gets_exact_csv(ivm):
    texts = ["=1+1", "+A1", "-A1", "@A1", " =1", "\t=1", "a;=1", "＝1", "a-b", NASTY]
    select = 'SELECT -1.5 AS "=n", ' + ", ".join(f"'{text}'" for text in texts)

    def rows(format):
        return list(csv.reader(io.StringIO(ivm("sql", "-c", select, "--format", format).out, newline="")))

    assert rows("csv")[1] == ["-1.5", *texts]
    head, row = rows("spreadsheet")
    assert head[0] == "'=n"
    assert row == ["-1.5", "'=1+1", "'+A1", "'-A1", "'@A1", "' =1", "'\t'=1", "a;'=1", "'＝1", "a-b", NASTY]


@pytest.mark.parametrize("command", [["rings"], ["count", "--pattern", "triangle", "--by", "vertex"]])
def test_keys_stay_text_in_rings_and_counts(ivm, monkeypatch, command):
    odd = "=a;=" + NASTY.strip()
    ivm.file(f"src,dst\n{odd},b\nb,c\nc,{odd}\n")
    assert "=a;'=" in (safe := ivm(*command, "f", "--format", "spreadsheet").out)
    assert not any(cell.startswith("=") for row in csv.reader(io.StringIO(safe)) for cell in row)
    assert command == ["rings"] or odd in ivm(*command, "f").out
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    for format in ("csv", "spreadsheet"):
        out = ivm(*command, "f", "--format", format).out
        assert "2J" in out
        assert not set(out) & set(NASTY.replace("[2J", ""))


def test_rings_has_the_file_options(ivm):
    ivm.file("src;dst;t;paid\na;b;1;1.200\nb;a;2;980\n")
    options = ["--length", "2", "--time", "t", "--amount", "paid", "--keeps", "0.8", "--count", "--decimal"]
    assert [ivm("rings", "f", *options, mark).out for mark in ("comma", "point")] == ["1\n", "0\n"]
    assert ivm("rings", ivm.file("a b c\nb c\nc a\n"), "--input-format", "adjacency", "--count").out == "1\n"
