"""Random queries that nest every construct. Each has the columns p, q (integers) and s (text)."""

_TABLES = [
    "SELECT a AS p, b AS q, s FROM r",
    "SELECT a AS p, c AS q, l::VARCHAR AS s FROM t",
    "SELECT b AS p, c AS q, lower(n) AS s FROM u",
    "SELECT b AS p, (2 * x)::INT AS q, s FROM r WHERE a IS NOT NULL",
    "SELECT c AS p, unnest(l) AS q, f::VARCHAR AS s FROM t",
]
_CONSTANTS = [
    "SELECT range AS p, 1 AS q, 'p' AS s FROM range(3)",
    "FROM (VALUES (1, 2, 'q'), (1, 2, 'q'), (NULL, 0, NULL)) AS v(p, q, s)",
]
_AGGREGATES = [
    *("count(*)", "count(q)", "sum(q)", "min(q)", "max(q)", "max(q) - min(p)", "count(DISTINCT q)"),
    *("sum(DISTINCT q)", "count(*) FILTER (s = 'p')", "max(q) FILTER (p > 1)", "quantile_disc(q, 0.5)"),
    *("floor(8.3 * avg(q))::BIGINT", "floor(7.3 * var_pop(q) + 0.001)::BIGINT", "bit_xor(q)"),
    *("floor(7.3 * covar_samp(p, q) + 0.001)::BIGINT", "len(list(q))", "bool_or(q > 1)::INT"),
]
_TEXTS = ["min(s)", "max(s)", "string_agg(s, '' ORDER BY s)", "first(s ORDER BY q, s)", "'k'"]
_WINDOWS = [
    "rank() OVER (PARTITION BY p ORDER BY q)",
    "row_number() OVER (PARTITION BY p, s ORDER BY q) + q",
    "sum(q) OVER (PARTITION BY s ORDER BY p)",
    "max(q) OVER (PARTITION BY p % 2)",
    "count(*) OVER (PARTITION BY p ORDER BY q RANGE BETWEEN 1 PRECEDING AND CURRENT ROW)",
    "dense_rank() OVER (ORDER BY q)",
]
_LINKS = ["a.p = b.p", "a.q = b.p", "a.p = b.q AND a.s = b.s", "a.p < b.q", "a.p = b.p AND a.q <> b.q"]
_LINKS += ["a.p IS NOT DISTINCT FROM b.p", "a.p = b.p AND b.q > 1", "a.p = b.p OR a.q = b.q"]
_FILTERS = ["q > 1", "p IS NULL OR q < 3", "s <> 'p'", "p + q IN (1, 2, 4)", "q IS NOT NULL"]
_ORDERS = ["p, q, s", "q DESC, s, p", "s NULLS FIRST, p DESC, q"]


def random_query(rng, depth):
    """A deterministic SELECT, whatever the ties in its tables."""
    if depth == 0:
        return rng.choice(_CONSTANTS if rng.random() < 0.06 else _TABLES)
    one = f"({random_query(rng, depth - 1)})"
    other = one if rng.random() < 0.1 else f"({random_query(rng, rng.randrange(depth))})"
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
    return f"SELECT p, q, 'p' AS s FROM {one} {operation} SELECT p, q, coalesce(s, 'p') FROM {other}"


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
        ]
    )
    if rng.random() < 0.6:
        return f"SELECT * FROM {one} AS a WHERE {test}"
    return f"SELECT a.p, {rng.choice([value, f'({test})::INT'])} AS q, a.s FROM {one} AS a"


def _lateral(rng, one, other):
    rows = f"FROM {other} AS b WHERE {rng.choice(_LINKS)}"
    inner = rng.choice([f"SELECT b.q {rows} ORDER BY b.q LIMIT 2", f"SELECT sum(b.q) + a.p {rows}"])
    inner = rng.choice([inner, inner, "SELECT unnest([a.p, a.q])", "FROM range(least(a.q, 3)::INT)"])
    kind = rng.choice(["", "LEFT"])
    return f"SELECT a.p, z.v AS q, a.s FROM {one} AS a {kind} JOIN LATERAL ({inner}) AS z(v) ON true"


def _pivot(rng, one, _):
    turned = f"FROM {one} PIVOT ({rng.choice(['count(*)', 'max(q)'])} FOR p IN (0 AS x, 1 AS y) GROUP BY s)"
    return f"SELECT x AS p, y AS q, s FROM ({turned})"


def _ring(rng, one, other):
    ring = f"{one} AS a, {other} AS b, {one} AS c WHERE a.q = b.p AND b.q = c.p AND c.q = a.p"
    return f"SELECT count(*) AS p, {rng.choice(['1', 'sum(a.p)'])} AS q, 'p' AS s FROM {ring}"


_FORMS = [_filter, _distinct, _window, _top, _set, _as_of, _lateral, _pivot, _ring]
_FORMS += [_group, _join, _subquery] * 2
