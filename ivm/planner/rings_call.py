"""Puts the query of `ivm_rings` in the place of a call, as for a plain view. So no view needs the macro."""

from sqlglot import exp

from ivm.counting.search import MAX_LENGTH, MIN_LENGTH
from ivm.duck.binder import Binder
from ivm.duck.names import parse_name
from ivm.duck.syntax import render, verbatim
from ivm.errors import Refusal
from ivm.operators.search.rings import (
    BAD_LENGTHS,
    EDGE_COLUMNS,
    NAME,
    NEEDS_AMOUNT,
    NEEDS_TIME,
    PARAMETERS,
    Meaning,
)
from ivm.quoting import fold

_EDGES = "_ivm_given"


def spell_out(node: exp.Table, binder: Binder) -> exp.CTE:
    """Returns the CTE of the edges, whose names are yet to be resolved. DuckDB has bound the call."""
    given: dict[str, exp.Expr] = {}
    for name, argument in zip(["edges", *PARAMETERS], node.this.expressions, strict=False):
        is_named = isinstance(argument, exp.PropertyEQ)
        given[fold(argument.name) if is_named else name] = argument.expression if is_named else argument
    given = {name: value for name, value in given.items() if not isinstance(value, exp.Null)}
    meaning = _meaning(given, binder)

    table = given["edges"]
    if not (isinstance(table, exp.Column) or table.is_string):
        raise Refusal(f"the first argument of {NAME} is an expression; give the name of a table or a view")
    path = parse_name(table.name) if table.is_string else [part.name for part in table.parts]  # type: ignore[attr-defined]
    names = [exp.to_identifier(part, quoted=True) for part in reversed(path)]
    source = exp.Table(**dict(zip(("this", "db", "catalog"), names, strict=False)))
    columns = [exp.alias_(given.get(name, exp.Null()).copy(), f"_ivm_{name}") for name in EDGE_COLUMNS]
    edges = exp.Select(expressions=columns, from_=exp.From(this=source))
    cte = exp.CTE(this=edges, alias=exp.TableAlias(this=exp.to_identifier(_EDGES)))
    body = exp.From(this=verbatim(f"({meaning.query(_EDGES)})"))
    query = exp.Select(expressions=[verbatim("*")], from_=body, with_=exp.With(expressions=[cte]))
    query.meta["rings"] = meaning
    rest = {key: node.args.get(key) for key in ("alias", "joins", "pivots", "sample")}
    node.replace(exp.Subquery(this=query, **rest))
    return cte


def _meaning(given: dict[str, exp.Expr], binder: Binder) -> Meaning:
    options = {name: given[name] for name in Meaning._fields if name in given}
    for name, value in options.items():
        if value.find(exp.Column, exp.Query):
            raise Refusal(f"{name} of {NAME} must be a constant")
    written = [render(options[name]) if name in options else PARAMETERS[name] for name in Meaning._fields]
    for at, name in enumerate(Meaning._fields[:-1]):
        if name in options and options[name].is_string:  # DuckDB gives it the type that its place asks for
            if name != "within" or not any(map(str.isalpha, options[name].name)):
                raise Refusal(f"{name} of {NAME} is text; write the number without quotes")
            written[at] = f"CAST({written[at]} AS INTERVAL)"
    written[-1] = f"coalesce(CAST({written[-1]} AS BOOLEAN), false)"
    meaning = Meaning(*binder.literals(written))
    least, most = binder.values(meaning[:2])
    lengths: list[object] = list(range(MIN_LENGTH, MAX_LENGTH + 1))
    if least not in lengths or most not in lengths[lengths.index(least) :]:
        raise Refusal(f"in {NAME}, {BAD_LENGTHS}")
    if "time" not in given and (meaning.within, meaning.keeps) != ("NULL", "NULL"):
        raise Refusal(f"in {NAME}, {NEEDS_TIME}")
    if "amount" not in given and meaning.keeps != "NULL":
        raise Refusal(f"in {NAME}, {NEEDS_AMOUNT}")
    return meaning
