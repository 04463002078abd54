"""Seeded random queries over the shapes of docs/sql.md, each with the algorithm that it must get."""

import random
from typing import NamedTuple

TABLES = ("r0", "r1", "r2", "r3", "r4")
COLUMNS = "s INTEGER, d INTEGER, w SMALLINT, p DECIMAL(6,2), f DOUBLE, t VARCHAR"
SCHEMA = "".join(f"CREATE TABLE {table}({COLUMNS});" for table in TABLES) + (
    "CREATE VIEW both_ways AS SELECT * FROM r0 UNION ALL SELECT d, s, w, p, f, t FROM r0"
)

_REST = "w, p, f, t"
#: Each has the tables' columns.
_RELATIONS = (
    "{0}",
    "{0}",
    "main.{0}",
    "both_ways",
    "(SELECT * FROM {0} WHERE w IS DISTINCT FROM 1)",
    "(SELECT DISTINCT s, d, 1::SMALLINT AS w, p, 0.5::DOUBLE AS f, 'a' AS t FROM {0})",
    "(SELECT * FROM {0} UNION ALL SELECT * FROM {1})",
    f"(SELECT * FROM {{0}} UNION SELECT d, s, {_REST} FROM {{0}})",
    f"(SELECT s, d, {_REST} FROM {{0}} GROUP BY ALL)",
    "(SELECT * RENAME (s AS d, d AS s) FROM {0})",
    "(SELECT * REPLACE (d % 3 AS d) FROM {0})",
    "(SELECT * FROM {0} UNION ALL BY NAME SELECT 1 AS d, 2 AS s)",
    "(SELECT DISTINCT * FROM (SELECT * FROM {0} UNION SELECT * FROM {1}) WHERE s <> d)",
)
_FILTERS = (
    "{0}.w > -2",
    "{0}.s <> {0}.d",
    "{0}.t LIKE '%a%'",
    "({0}.p < 3 OR {0}.f IS NULL)",
    "{0}.t IS NOT NULL",
    "{0}.s NOT IN (0, 7)",
    "{0}.w BETWEEN -3 AND 3",
    "1 = 1",
)
_KERNEL_AGGREGATES = (
    "count(*)",
    "count(*) // 8",
    "count(1) + 1",
    "count({0}.t)",
    "count({0}.s)",
    "sum({0}.w)",
    "sum({0}.w * {1}.w)",
    "sum({0}.p * {1}.w)",
    "sum({0}.p * {1}.p)",
    "coalesce(sum(2 * {0}.p), 0)",
    "sum({0}.w::HUGEINT * {1}.s)",
    "sum({0}.w - {1}.p)",
    "avg({0}.p)",
    "count(*) FILTER (WHERE {0}.w > 0)",
    "sum(CASE WHEN {0}.t = 'a' THEN 1 ELSE 0 END)",
)
_OTHER_AGGREGATES = (
    "sum({0}.f)",
    "avg({0}.f * {1}.w)",
    "sum(greatest({0}.w, {1}.w))",
    "count(*) FILTER (WHERE {0}.w > {1}.w)",
    "avg(({0}.p + {1}.p)::DOUBLE)",
)
_RERUN = (
    "SELECT min(a.w), max(b.t), count(DISTINCT a.s) FROM {0} a JOIN {1} b ON a.d = b.s",
    "SELECT a.s, count(b.d) AS n FROM {0} a LEFT JOIN {1} b ON a.d = b.s AND b.w > 0 GROUP BY 1",
    "SELECT s, rank() OVER (PARTITION BY t ORDER BY w) FROM {0} a",
    "SELECT * FROM {0} a EXCEPT SELECT * FROM {1} b",
    "SELECT count(*) FROM {0} a WHERE NOT EXISTS (SELECT 1 FROM {1} b WHERE b.s = a.d)",
    "SELECT s, t, sum(p) FROM {0} a GROUP BY ROLLUP (s, t)",
    "WITH RECURSIVE reach(v) AS (SELECT 0 UNION SELECT d FROM reach, {0} a WHERE s = v) FROM reach",
)


class Case(NamedTuple):
    select: str
    algorithm: str


def random_rows(rng, count):
    def value(*choices):
        return "NULL" if rng.random() < 0.06 else rng.choice(choices)

    keys = "0", "1", "1", "2", "3"
    columns = (
        keys,
        keys,
        ("-2", "0", "1", "3"),
        ("-1.25", "0.10", "4.00"),
        ("0.25", "-1.5", "8"),
        ("'a'", "'b'"),
    )
    return "VALUES " + ", ".join(f"({', '.join(value(*c) for c in columns)})" for _ in range(count))


def random_condition(rng):
    return rng.choice([f"s = {rng.randrange(4)} AND w > 0", f"d = {rng.randrange(4)}", "t IS NULL OR w = 0"])


def random_case(seed):
    rng = random.Random(seed)
    return rng.choice([_ring, _ring, _ring, _symmetric_ring, _join, _join, _rerun])(rng)


def random_order(rng):
    """4-cycles with any comparisons of their corners, over symmetric relations or nearly so."""
    relations = [
        "r0",
        "both_ways",
        "(FROM both_ways WHERE s <> d)",
        "(FROM both_ways WHERE s > 0)",
        "(SELECT DISTINCT s, d FROM both_ways WHERE d <> s)",
        "(SELECT s, d FROM r0 WHERE w > 0 UNION SELECT d, s FROM r0)",
        "(SELECT s, d FROM r0 WHERE s < d UNION ALL SELECT d, s FROM r0 WHERE s < d)",
        "(SELECT s, d FROM r0 WHERE s < d UNION ALL SELECT d, s FROM r0 WHERE d < s)",
        "(SELECT s, d FROM r0 UNION SELECT d, s FROM r1)",
        "(WITH u AS (SELECT DISTINCT least(s, d) s, greatest(d, s) d FROM r0 WHERE s <> d) "
        "FROM u UNION ALL SELECT d, s FROM u)",
    ]
    names, conditions, corners = _cycle(rng, 4)
    usual, other = rng.sample(relations, 2)
    for first, second, chance in (
        (0, 2, 0.9),
        (1, 3, 0.7),
        (0, 1, 0.3),
        (1, 2, 0.1),
        (2, 3, 0.1),
        (0, 3, 0.2),
    ):
        if rng.random() < chance:
            conditions.append(_compare(rng, corners, first, rng.choice(["<"] * 5 + ["<>", "<="]), second))
    ctes, body = _spell(rng, {name: usual if rng.random() < 0.9 else other for name in names}, conditions)
    return f"{ctes}SELECT count(*) {body}"


def _relation(rng):
    return rng.choice(_RELATIONS if rng.random() < 0.5 else ["{0}"]).format(*rng.sample(TABLES, 2))


def _aggregates(rng, choices, names):
    return [rng.choice(choices).format(*rng.sample(names, 2)) for _ in range(rng.randint(1, 2))]


def _spell(rng, relations, conditions):
    """The WITH and the FROM of a join, in one of its spellings. A condition is (text, the names in it)."""
    names = rng.sample(list(relations), len(relations))
    ctes = [f"cte_{name} AS (FROM {relations[name]})" for name in names if rng.random() < 0.2]
    items = [
        f"cte_{n} {n}" if any(c.startswith(f"cte_{n} ") for c in ctes) else f"{relations[n]} {n}"
        for n in names
    ]
    left = rng.sample(conditions, len(conditions))
    text = items[0]
    commas = rng.random() < 0.4
    for at, item in enumerate(items[1:], 2):
        ready = [] if commas else [c for c in left if set(c[1]) <= set(names[:at]) and rng.random() < 0.8]
        left = [c for c in left if c not in ready]
        on = " AND ".join(condition for condition, _ in ready)
        text += f", {item}" if commas else f" JOIN {item} ON {on}" if on else f" CROSS JOIN {item}"
    where = f" WHERE {' AND '.join(condition for condition, _ in left)}" if left else ""
    return f"WITH {', '.join(ctes)} " if ctes else "", f"FROM {text}{where}"


def _cycle(rng, length, directions=None):
    """Names, join conditions, and for each corner the two columns that hold it."""
    names = list("abcde"[:length])
    ends = directions or [rng.choice(["sd", "sd", "ds"]) for _ in names]
    corners = [(f"{names[at - 1]}.{ends[at - 1][1]}", f"{names[at]}.{ends[at][0]}") for at in range(length)]
    return names, [(" = ".join(rng.sample(pair, 2)), pair[0][0] + pair[1][0]) for pair in corners], corners


def _compare(rng, corners, first, operator, second):
    one, other = rng.choice(corners[first]), rng.choice(corners[second])
    if rng.random() < 0.5:
        one, operator, other = other, {"<": ">", "<=": ">="}.get(operator, operator), one
    return f"{one} {operator} {other}", one[0] + other[0]


def _filters(rng, names):
    return [(rng.choice(_FILTERS).format(name), name) for name in names if rng.random() < 0.2]


def _ring(rng):
    length = rng.choice([3, 4, 4])
    names, conditions, corners = _cycle(rng, length)
    same = _relation(rng) if rng.random() < 0.4 else None
    relations = {name: same or _relation(rng) for name in names}
    conditions += _filters(rng, names)
    for at in range(length):
        if rng.random() < 0.15:
            conditions.append(_compare(rng, corners, at, rng.choice(["<", "<=", "<>"]), (at + 1) % length))
    conditions += [
        _compare(rng, corners, at, "<>", at + 2) for at in (0, 1) if length == 4 and rng.random() < 0.3
    ]
    if rng.random() < 0.15:
        conditions.append(("a.t = b.t", "ab"))
        if length == 4:  # a corner with two parts is no longer one value
            conditions = [c for c in conditions if " = " in c[0] or len(c[1]) == 1]
        else:
            conditions = [c for c in conditions if " = " in c[0]]
    ctes, body = _spell(rng, relations, conditions)
    return Case(
        f"{ctes}SELECT {', '.join(_aggregates(rng, _KERNEL_AGGREGATES, names))} {body}", "heavy_light"
    )


def _symmetric_ring(rng):
    """Opposite corners in order. It is a fraction of the whole only where the query has the symmetry."""
    table = rng.choice(TABLES)
    simple = f"(SELECT s, d FROM {table} WHERE s <> d UNION SELECT d, s FROM {table} WHERE d <> s)"
    butterfly, directed = ["sd", "ds", "sd", "ds"], ["sd"] * 4
    relation, directions, orders, algorithm = rng.choice(
        [
            (table, butterfly, ["0<2", "1<3"], "heavy_light"),
            (table, butterfly, ["1<3"], "heavy_light"),
            (table, directed, ["0<2"], "heavy_light"),
            (table, directed, ["0<2", "1<3"], "heavy_light"),
            (table, directed, ["0<1", "1<2", "2<3", "0<2"], "heavy_light"),
            (table, ["sd", "sd", "sd", "ds"], ["0<2"], "delta"),
            ("both_ways", None, ["0<2", "1<3"], "heavy_light"),
            ("both_ways", None, ["0<1", "0<2", "1<3"], "delta"),
            (simple, None, ["0<1", "0<2", "1<3"], "heavy_light"),
            (simple, None, ["0<1", "0<2", "0<3", "1<3"], "heavy_light"),
        ]
    )
    names, conditions, corners = _cycle(rng, 4, directions)
    conditions += [_compare(rng, corners, int(order[0]), "<", int(order[2])) for order in orders]
    ctes, body = _spell(rng, dict.fromkeys(names, relation), conditions)
    weighted = relation != simple and rng.random() < 0.3
    return Case(f"{ctes}SELECT {'sum(a.w * b.w * c.w * d.w)' if weighted else 'count(*)'} {body}", algorithm)


def _join(rng):
    kind = rng.choice(["grouped", "long", "path", "clique", "times", "dimension", "float", "nested"])
    names, conditions, corners = _cycle(rng, {"long": 5, "clique": 4, "grouped": 4}.get(kind, 3))
    relations = {name: _relation(rng) for name in names}
    aggregates = _aggregates(rng, _KERNEL_AGGREGATES + _OTHER_AGGREGATES, names)
    if kind == "path":
        conditions.pop()
    elif kind == "clique":
        relations["e"] = _relation(rng)
        conditions.append((f"e.s = {corners[0][1]} AND e.d = {corners[2][1]}", "eac"))
    elif kind == "times":
        conditions += [("a.w < b.w", "ab"), ("b.w <= c.w + 1", "bc")]
    elif kind == "dimension":
        relations["e"] = _relation(rng)
        conditions.append(("e.s = a.w", "ae"))
    elif kind == "float":
        aggregates.append("sum(a.f)")
    elif kind == "nested":
        relations["a"] = "(SELECT DISTINCT x.* REPLACE (y.d AS d) FROM r0 x JOIN r1 y ON x.d = y.s)"
    keys = rng.sample(["a.s", "b.t", "c.w % 2", "a.p", "b.f"], rng.randint(kind == "grouped", 2))
    ctes, body = _spell(rng, relations, conditions + _filters(rng, names))
    items = [*(f"{key} AS k{at}" for at, key in enumerate(keys)), *aggregates]
    spellings = ["ALL", ", ".join(keys), ", ".join(f"k{at}" for at in range(len(keys)))]
    group = f" GROUP BY {rng.choice(spellings)}" if keys else ""
    having = rng.choice(["", "", " HAVING count(*) > 2"])
    return Case(f"{ctes}SELECT {', '.join(items)} {body}{group}{having}", "delta")


def _rerun(rng):
    return Case(rng.choice(_RERUN).format(_relation(rng), _relation(rng)), "recompute")
