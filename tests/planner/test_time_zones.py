"""Every built-in function is given TIMESTAMPTZ values in two zones. What shows the zone gets its own."""

import re
from contextlib import suppress
from itertools import islice, product

import duckdb
import pytest

import ivm
from ivm.duck.binder import Binder
from ivm.planner import plan_view
from tests.oracle import assert_exact
from tests.strategies.harness import LONG

TABLE = """
    CREATE TABLE e AS SELECT t::TIMESTAMPTZ AS t, t::TIMESTAMPTZ + to_hours(4000) AS u,
        t::TIMESTAMPTZ_NS AS n, t::TIMESTAMP AS plain, left(t, 19) AS text, to_json(left(t, 19)) AS json
    FROM (VALUES ('1999-12-31 23:30:00+00'), ('2024-03-30 22:10:00+00'), ('2000-12-31 20:00:00+00')) v(t)"""
ZONED = ["t", "[t, u]", "{'a': t}", "n"]
TEXTS = ["'day'", "'%H {}'", "'UTC'", "text", "'string_agg'", "'\"TIMESTAMPTZ\"'"]
#: What to pass for a parameter of each type. A macro's have none.
ARGUMENTS = {
    "TIMESTAMP WITH TIME ZONE": ["t", "u"],
    "TIMESTAMPTZ_NS": ["n"],
    "TIMESTAMP": ["plain"],
    **dict.fromkeys(["ANY", "T", "K", "V"], (*ZONED, "'a'")),
    None: ["t", "[t, u]", "'a'", "1"],
    **dict.fromkeys(["ANY[]", "T[]", "K[]", "V[]"], ("[t, u]",)),
    "MAP(K, V)": ["MAP {t: u}"],
    "STRUCT": ["{'a': t}"],
    "LAMBDA": ["lambda x: x", "lambda x, y: x"],
    "VARCHAR": TEXTS,
    "VARCHAR[]": ["['day', 'hour']"],
    "JSON": ["json"],
    "INTERVAL": ["INTERVAL 1 MONTH", "INTERVAL 5 HOUR"],
    **dict.fromkeys(["INTEGER", "BIGINT", "UBIGINT", "DOUBLE", "FLOAT"], ("1",)),
}
#: These act on the database or the process, whatever they are given.
SIDE_EFFECTS = {"write_log", "sleep_ms", "pg_sleep", "setseed"}
#: Calls that no signature suggests.
OTHERS = [
    "printf('%s', t)",
    "format('{}', [t])",
    "strptime(text, '%Y-%m-%d %H:%M:%S')::TIMESTAMPTZ",
    "strptime(text, ['%Y-%m-%d %H:%M:%S %z', '%Y-%m-%d %H:%M:%S'])",
    "try_strptime(text, ['%Y-%m-%d %H:%M:%S %Z', '%Y-%m-%d %H:%M:%S'])",
    "from_json('[' || json || ']', '[\"TIMESTAMPTZ\"]')",
    "{'a': t, 'b': t}::STRUCT(a TIMESTAMPTZ, b VARCHAR)",
    "{'a': t, 'b': text}::STRUCT(a TIMESTAMPTZ, b TIMESTAMPTZ)",
    "make_timestamptz(2024, 1, 1, 0, 0, 0)",
    *(f"{value}::{kind}" for value in ZONED for kind in ("JSON", "VARCHAR", "VARIANT::JSON")),
    *(f"t::{kind}" for kind in ("DATE", "TIMESTAMP", "TIMETZ", "TIMESTAMPTZ_NS")),
]


def calls(con):
    """Each function that can take a TIMESTAMPTZ or make one, with a few choices of arguments."""
    found = dict.fromkeys(OTHERS)
    for name, parameters, more in con.execute(
        "SELECT DISTINCT function_name, parameter_types, varargs FROM duckdb_functions() "
        "WHERE function_type IN ('scalar', 'aggregate', 'macro') ORDER BY ALL"
    ).fetchall():
        for types in [parameters, *([*parameters, *[more] * times] for times in (1, 2) if more)]:
            if name not in SIDE_EFFECTS and all(kind in ARGUMENTS for kind in types):
                choices = (", ".join(chosen) for chosen in product(*(ARGUMENTS[kind] for kind in types)))
                zoned = (text for text in choices if re.search(r"\b[tun]\b|TIMESTAMPTZ", text))
                found |= dict.fromkeys(f'"{name}"({text})' for text in islice(zoned, 200 if LONG else 6))
    return list(found)


def connect(setting):
    """The optimizer would take a quarter of the time."""
    return duckdb.connect(config={"threads": 1}).execute(f"{TABLE}; PRAGMA disable_optimizer; SET {setting}")


def result(con, select):
    """TIMESTAMPTZ values are compared as instants."""
    try:
        return con.execute(f"SELECT hash(x) FROM ({select}) ORDER BY 1").fetchall()
    except duckdb.Error:
        return None


def test_whatever_shows_the_zone_is_kept_in_one():
    here, there = connect("TimeZone = 'UTC'"), connect("TimeZone = 'Australia/Adelaide'")
    binder, ran, showing, accepted = Binder(here), 0, set(), []
    for call in calls(here):
        select = f"SELECT {call} AS x FROM e"
        if (first := result(here, select)) is None:
            continue
        ran += 1
        if first != result(there, select):
            showing.add(call.partition("(")[0])
            with suppress(ivm.UnsupportedQuery):
                accepted += [call] * (not plan_view("v", select, binder, "recompute", "UTC").timezone)
    assert ran > 800
    assert {'"to_json"', '"year"', '"strftime"'} <= showing
    assert not accepted, "\n".join(accepted)


NOON = "TIMESTAMPTZ '2024-03-09 20:00:00+00'"


@pytest.mark.parametrize(
    "select",
    [
        f"SELECT {NOON}::DATE + 1 FROM e",
        f"SELECT plain::DATE - {NOON}::DATE FROM e",
        "SELECT epoch(TIMESTAMPTZ '2024-01-01') + 1 FROM e",
        f"SELECT text LIKE {NOON}::VARCHAR, row_number() OVER () FROM e",
        f"SELECT text FROM e, range(hour({NOON}))",
        f"SELECT text FROM e LIMIT hour({NOON})",
        "SELECT text FROM e, generate_series(t, u, INTERVAL 1 DAY)",
        f"SELECT text FROM e, range({NOON}, {NOON} + INTERVAL 99 HOUR, INTERVAL 1 DAY)",
        "SELECT days(plain::DATE) FROM e",
        "SELECT epoch('2024-03-10'::instant) FROM e",
        "SELECT epoch(cast_to_type('2024-03-10', t)) FROM e",
        "SELECT text FROM e WHERE plain::DATE = current_date",
        "SELECT text FROM e WHERE plain::DATE > today() - 1",
        "SELECT text FROM e WHERE plain < localtimestamp - INTERVAL 1 HOUR",
    ],
)
def test_the_zone_counts_where_the_plan_does_not_show_it(select):
    con = connect("TimeZone = 'UTC'").execute(f"CREATE MACRO days(d) AS d - {NOON}::DATE")
    con.execute("CREATE TYPE instant AS TIMESTAMPTZ")
    assert plan_view("v", select, Binder(con), "recompute", "UTC").timezone == "UTC"


def test_constants_alone_give_no_zone():
    select = f"SELECT DATE '2024-01-01' + 1 FROM e, range(3) WHERE t > {NOON} + INTERVAL 1 HOUR AND t < now()"
    assert plan_view("v", select, Binder(connect("TimeZone = 'UTC'")), "auto", "UTC").timezone is None


@pytest.mark.parametrize(
    "value, zones",
    [
        ("right(text, 8)::TIMETZ", ["America/New_York"]),
        ("t::TIMETZ < '07:30:00'", ["America/New_York"]),
        ("timezone('Europe/Paris', t::TIMETZ)", ["UTC", "America/New_York"]),
        ("timezone(t::TIMETZ)", []),
        ("timezone('UTC', t::TIMETZ) < TIMETZ '07:30:00+02'", []),
    ],
)
def test_a_time_of_day_is_not_given_the_offset_of_today(value, zones):
    refused = []
    for zone in ("UTC", "America/New_York"):
        try:
            plan_view("v", f"SELECT {value} FROM e", Binder(connect(f"TimeZone = '{zone}'")), "auto", zone)
        except ivm.UnsupportedQuery as error:
            refused += [zone] * ("TIMETZ" in str(error))
    assert refused == zones


@pytest.mark.parametrize("test", ["t IN", "t NOT IN", "t >= ALL"])
def test_times_of_two_kinds_in_a_subquery_compare_as_duckdb_has_it(test):
    with ivm.connect(connect("TimeZone = 'America/New_York'")) as db:
        select = f"SELECT text FROM e WHERE {test} (SELECT t::TIMESTAMP + INTERVAL 0 HOUR FROM e)"
        with pytest.warns(ivm.RecomputeWarning, match="without a zone"):
            db.create_view("v", select)
        assert_exact(db, "v", select)
        assert (
            db.create_view("same", f"SELECT t::DATE FROM e WHERE {test} (SELECT u FROM e)").algorithm
            == "delta"
        )


@pytest.mark.parametrize(
    "item, setting",
    [("range(list_sort([1, 2])[1])", "default_order"), ("unnest(['a' = 'A'])", "default_collation")],
)
def test_other_settings_count_there_too(item, setting):
    con = duckdb.connect().execute("CREATE TABLE t(x INT)")
    assert setting in plan_view("v", f"FROM t, {item}", Binder(con), "auto", "UTC").settings
