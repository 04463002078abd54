"""Random queries that nest every construct. Each has the columns p, q (integers) and s, whose type varies."""

import re

#: What a text is turned into wherever KEY[text] stands, and how s is shown. Equal keys are shown alike.
_KEYS = [
    *[("{0}", "s")] * 4,
    ("(({0}) COLLATE nocase)", "lower(s)"),
    (
        "(CASE {0} WHEN 'p' THEN '0' WHEN 'P' THEN '-0' WHEN 'q' THEN 'nan' ELSE '1' END)::DOUBLE",
        "s + 0",
    ),
    (
        "(CASE {0} WHEN 'p' THEN '1 month' WHEN 'P' THEN '30 days' WHEN 'q' THEN '1 day' END)::INTERVAL",
        "epoch(s)",
    ),
    ("struct_pack(k := nullif({0}, 'q'), n := len({0}))", "s"),
    ("list_value(nullif({0}, 'q'))", "s"),
    ("encode({0})", "s"),
    ("TRY_CAST({0} AS ENUM('q', 'p', 'k', 'P'))", "s"),
]
_TABLES = [
    "SELECT a AS p, b AS q, KEY[s] AS s FROM r",
    "SELECT a AS p, c AS q, KEY[l::VARCHAR] AS s FROM t",
    "SELECT b AS p, c AS q, KEY[lower(n)::BLOB::VARCHAR] AS s FROM u",
    "SELECT b AS p, (2 * x)::INT AS q, KEY[s] AS s FROM r WHERE a IS NOT NULL",
    "SELECT c AS p, unnest(l) AS q, KEY[f::VARCHAR] AS s FROM t",
]
_CONSTANTS = [
    "SELECT range AS p, 1 AS q, KEY['p'] AS s FROM range(3)",
    "FROM (VALUES (1, 2, KEY['q']), (1, 2, KEY['q']), (NULL, 0, NULL)) AS v(p, q, s)",
]
_AGGREGATES = [
    *("count(*)", "count(q)", "sum(q)", "min(q)", "max(q)", "max(q) - min(p)", "count(DISTINCT q)"),
    *("sum(DISTINCT q)", "count(*) FILTER (s = KEY['p'])", "max(q) FILTER (p > 1)", "quantile_disc(q, 0.5)"),
    *("floor(8.3 * avg(q))::BIGINT", "floor(7.3 * var_pop(q) + 0.001)::BIGINT", "bit_xor(q)"),
    *("floor(7.3 * covar_samp(p, q) + 0.001)::BIGINT", "len(list(q))", "bool_or(q > 1)::INT"),
]
_TEXTS = ["min(s)", "max(s)", "first(s ORDER BY q, s)", "KEY['k']"]
_TEXTS += ["KEY[string_agg(q, '' ORDER BY q)]"]
_WINDOWS = [
    "rank() OVER (PARTITION BY p ORDER BY q)",
    "row_number() OVER (PARTITION BY p, s ORDER BY q) + q",
    "sum(q) OVER (PARTITION BY s ORDER BY p)",
    "max(q) OVER (PARTITION BY p % 2)",
    "count(*) OVER (PARTITION BY p ORDER BY q RANGE BETWEEN 1 PRECEDING AND CURRENT ROW)",
    "sum(q) FILTER (p > 0) OVER (PARTITION BY s ORDER BY q GROUPS 1 PRECEDING EXCLUDE TIES)",
    "dense_rank() OVER (ORDER BY q)",
]
_LINKS = ["a.p = b.p", "a.q = b.p", "a.p = b.q AND a.s = b.s", "a.p < b.q", "a.p = b.p AND a.q <> b.q"]
_LINKS += ["a.p IS NOT DISTINCT FROM b.p", "a.p = b.p AND b.q > 1", "a.p = b.p OR a.q = b.q"]
_LINKS += ["a.s = b.s", "a.s < b.s AND a.p = b.p"]
_FILTERS = ["q > 1", "p IS NULL OR q < 3", "s <> KEY['p']", "p + q IN (1, 2, 4)", "q IS NOT NULL"]
_ORDERS = ["p, q, s", "q DESC, s, p", "s NULLS FIRST, p DESC, q"]


def random_query(rng, depth):
    """A deterministic SELECT, whatever the ties in its tables."""
    select, (key, shown) = _query(rng, depth), rng.choice(_KEYS)
    select = re.sub(r"KEY\[(.*?)\]", lambda match: key.format(match[1]), select)
    return select if shown == "s" else f"SELECT p, q, {shown} AS s FROM ({select})"


def _query(rng, depth):
    if depth == 0:
        return rng.choice(_CONSTANTS if rng.random() < 0.06 else _TABLES)
    one = f"({_query(rng, depth - 1)})"
    other = one if rng.random() < 0.1 else f"({_query(rng, rng.randrange(depth))})"
    return rng.choice(_FORMS)(rng, one, other)


def _filter(rng, one, _):
    return f"SELECT coalesce(q, 0) AS p, p AS q, s FROM {one} WHERE {rng.choice(_FILTERS)}"


def _distinct(rng, one, _):
    first = f"SELECT DISTINCT ON (p) * FROM {one} ORDER BY p, q, s"
    return rng.choice([f"SELECT DISTINCT * FROM {one}", f"SELECT DISTINCT p, 1 AS q, s FROM {one}", first])


def _group(rng, one, _):
    value, text = rng.choice(_AGGREGATES), rng.choice(_TEXTS)
    key, by = rng.choice(
        [("p", "p"), ("p", "p"), ("p % 2", "p % 2"), ("p", "ROLLUP (p)"), ("count(*)", "()")]
    )
    having = rng.choice(["", "", " HAVING count(*) > 1", " HAVING min(q) < 2"])
    return f"FROM (SELECT {key}, {value}, {text} FROM {one} GROUP BY {by}{having}) AS g(p, q, s)"


def _window(rng, one, _):
    window = rng.choice(_WINDOWS)
    if rng.random() < 0.3:
        return f"SELECT * FROM {one} QUALIFY {window} <= 2"
    return f"SELECT p, w AS q, s FROM (SELECT *, {window} AS w FROM {one})"


def _top(rng, one, _):
    return f"SELECT * FROM {one} ORDER BY {rng.choice(_ORDERS)} LIMIT {rng.choice(['1', '3', '2 OFFSET 1'])}"


def _set(rng, one, other):
    operation = rng.choice(["UNION", "EXCEPT", "INTERSECT"]) + rng.choice(["", " ALL"])
    return (
        f"SELECT p, q, KEY['p'] AS s FROM {one} {operation} SELECT p, q, coalesce(s, KEY['p']) FROM {other}"
    )


def _join(rng, one, other):
    kind, link = rng.choice(["", "LEFT", "LEFT", "RIGHT", "FULL", "SEMI", "ANTI"]), rng.choice(_LINKS)
    items = "a.*" if kind in ("SEMI", "ANTI") else "a.p, b.q, coalesce(a.s, b.s) AS s"
    return f"SELECT {items} FROM {one} AS a {kind} JOIN {other} AS b ON {link}"


def _as_of(rng, one, other):
    link = rng.choice(["a.q >= b.q", "a.p = b.p AND a.q < b.q"])
    return f"SELECT a.p, b.q, a.s FROM {one} AS a ASOF {rng.choice(['', 'LEFT'])} JOIN {other} AS b ON {link}"


def _subquery(rng, one, other):
    rows = f"FROM {other} AS b" + rng.choice(["", *[f" WHERE {rng.choice(_LINKS)}"] * 3])
    value = f"(SELECT {rng.choice(['count(*)', 'max(b.q)', 'sum(b.q)', 'min(b.p) + 1'])} {rows})"
    test = rng.choice(
        [
            f"{rng.choice(['', 'NOT'])} EXISTS ({rows})",
            f"a.q {rng.choice(['IN', 'NOT IN', '> ANY', '<= ALL'])} (SELECT b.q {rows})",
            f"a.q {rng.choice(['=', '<', '>='])} {value}",
            f"a.s {rng.choice(['=', '<', '>='])} (SELECT {rng.choice(['min', 'max'])}(b.s) {rows})",
        ]
    )
    if rng.random() < 0.6:
        return f"SELECT * FROM {one} AS a WHERE {test}"
    return f"SELECT a.p, {rng.choice([value, f'({test})::INT'])} AS q, a.s FROM {one} AS a"


def _lateral(rng, one, other):
    rows = f"FROM {other} AS b WHERE {rng.choice(_LINKS)}"
    inner = rng.choice([f"SELECT b.q {rows} ORDER BY b.q LIMIT 2", f"SELECT sum(b.q) + a.p {rows}"])
    inner = rng.choice([inner, inner, "SELECT unnest([a.p, a.q])", "FROM range(least(a.q, 3)::INT)"])
    kind, on = rng.choice(["", "LEFT"]), rng.choice(["true", "z.v <> a.p"])
    return f"SELECT a.p, z.v AS q, a.s FROM {one} AS a {kind} JOIN LATERAL ({inner}) AS z(v) ON {on}"


def _pivot(rng, one, _):
    turned = f"FROM {one} PIVOT ({rng.choice(['count(*)', 'max(q)'])} FOR p IN (0 AS x, 1 AS y) GROUP BY s)"
    return f"SELECT x AS p, y AS q, s FROM ({turned})"


def _twice_correlated(rng, one, other):
    inner = f"FROM {one} AS c WHERE c.p = b.q AND {rng.choice(['c.q = a.q', 'c.s = a.s', 'c.q < a.p'])}"
    test = rng.choice([f"EXISTS ({inner})", f"NOT EXISTS ({inner})", f"b.p <= (SELECT count(*) {inner})"])
    return f"SELECT p, (SELECT count(*) FROM {other} AS b WHERE b.p = a.p AND {test}) AS q, s FROM {one} AS a"


def _shared(rng, one, _):
    name = f"shared{len(one)}"
    both = rng.choice([_join, _set, _subquery])(rng, name, name)
    return f"WITH {name} AS {rng.choice(['', 'MATERIALIZED'])} {one} {both}"


def _computed_keys(rng, one, _):
    rows = f"(SELECT p, {rng.choice(['1', 'p', 'p + 1', 'q'])} AS k, s FROM {one})"
    by = rng.choice(["ALL", "p, ROLLUP (k)", "CUBE (p, k)"])
    return f"SELECT k + p AS p, k AS q, {rng.choice(['min', 'max'])}(s) AS s FROM {rows} GROUP BY {by}"


def _chain(rng, one, other):
    return f" UNION {rng.choice(['', 'ALL', 'ALL BY NAME'])} ".join(
        f"FROM {each}" for each in (one, other, one)
    )


def _unpivot(rng, one, _):
    rows = f"(SELECT p::BIGINT AS x, q::BIGINT AS y, s FROM {one})"
    return f"SELECT v AS p, (k = 'x')::INT AS q, s FROM {rows} UNPIVOT (v FOR k IN (x, y))"


def _ring(rng, one, other):
    ring = f"{one} AS a, {other} AS b, {one} AS c WHERE a.q = b.p AND b.q = c.p AND c.q = a.p"
    return f"SELECT count(*) AS p, {rng.choice(['1', 'sum(a.p)'])} AS q, KEY['p'] AS s FROM {ring}"


_FORMS = [_filter, _distinct, _window, _top, _set, _as_of, _lateral, _pivot, _ring]
_FORMS += [_twice_correlated, _shared, _computed_keys, _chain, _unpivot]
_FORMS += [_group, _join, _subquery] * 2
