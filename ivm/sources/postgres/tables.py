"""What PostgreSQL's catalog says of the followed tables, and which of its changes a source can go along with.

The stream of changes is silent about much that changes rows: a rewrite by ALTER TABLE, a partition that comes
or goes, a table that leaves the publication. So the catalog is compared with what was stored of it.
"""

import json
from typing import Any, NamedTuple

from psycopg2.extensions import connection as Connection

from ivm.errors import Error, InputError
from ivm.quoting import fold, quote
from ivm.sources.postgres.server import rows
from ivm.sources.postgres.values import Kind

_IDENTITY = """(
    SELECT json_agg(attname ORDER BY array_position(indkey::int2[], attnum))
    FROM pg_index
    JOIN pg_attribute ON attrelid = indrelid AND attnum = ANY ((indkey::int2[])[0:indnkeyatts - 1])
    WHERE indrelid = {0}.oid AND indimmediate
      AND CASE {0}.relreplident WHEN 'i' THEN indisreplident ELSE indisprimary END)"""
_DESCRIPTION = f"""
    SELECT c.oid::int8, nspname, relname, relkind, {_IDENTITY.format("c")},
        (SELECT json_agg(json_build_array(attname, attnum, atttypid::int8, atttypmod, xmin::text, attndims)
                         ORDER BY attnum)
         FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped AND attgenerated = ''),
        (SELECT json_agg(json_build_array(l.oid::int8, l.relfilenode::int8, l.oid::regclass::text,
                         l.relkind = 'r' AND l.relpersistence = 'p', l.relreplident, {_IDENTITY.format("l")}))
         FROM pg_class AS l
         WHERE l.oid = ANY (array(SELECT relid::oid FROM pg_partition_tree(c.oid)) || c.oid)
           AND l.relkind <> 'p'),
        (SELECT json_agg(json_build_array(e.oid::int8, enumlabel)) FROM pg_enum AS e WHERE enumtypid IN (
            SELECT unnest(ARRAY[t.oid, typelem, typbasetype])
            FROM pg_attribute JOIN pg_type AS t ON t.oid = atttypid WHERE attrelid = c.oid)),
        (SELECT concat(p.oid, '/', r.oid)
         FROM pg_publication AS p LEFT JOIN pg_publication_rel AS r ON prpubid = p.oid AND prrelid = c.oid
         WHERE pubname = %s AND pubinsert AND pubupdate AND pubdelete AND pubtruncate
           AND (puballtables OR r.oid IS NOT NULL)
           AND NOT (relkind = 'p' AND coalesce(to_json(p) ->> 'pubviaroot', '') = 'true')
           AND coalesce(to_json(r) ->> 'prqual', to_json(r) ->> 'prattrs') IS NULL)
    FROM pg_class AS c JOIN pg_namespace AS n ON n.oid = relnamespace WHERE c.oid = ANY (%s::oid[])"""


class SchemaChanged(Error):
    """The local tables can no longer be kept equal to the server's."""


class Column(NamedTuple):
    name: str
    number: int
    type: int
    modifier: int
    #: The transaction that last changed its definition.
    version: str
    kind: Kind


class Table(NamedTuple):
    oid: int
    schema: str
    name: str
    is_partitioned: bool
    #: Empty where rows are told apart by all their values.
    key: tuple[str, ...]
    columns: tuple[Column, ...]
    #: The tables that hold its rows, itself or its partitions, each with its file, which a rewrite replaces.
    files: dict[int, int]
    #: The labels of its columns' enumerations.
    labels: dict[int, str]
    #: What makes it a whole member of the publication. It is another if it has left and come back.
    membership: str | None
    #: The partitions that came after the copy, and of which the stream has said nothing yet.
    unused: list[int]

    @property
    def shown(self) -> str:
        return quote(self.schema, self.name)

    @property
    def only(self) -> str:
        """Without the tables that inherit from it, which are tables in their own right."""
        return "ONLY " * (not self.is_partitioned) + self.shown


def dumped(tables: list[Table]) -> str:
    return json.dumps(tables)


def loaded(text: str) -> list[Table]:
    def table(
        oid: int, schema: str, name: str, is_partitioned: bool, key: Any, columns: Any, *rest: Any
    ) -> Table:
        typed = tuple(Column._make([*column[:-1], Kind(*column[-1])]) for column in columns)
        files, labels = ({int(oid): value for oid, value in each.items()} for each in rest[:2])
        return Table(oid, schema, name, is_partitioned, tuple(key), typed, files, labels, *rest[2:])

    return [table(*fields) for fields in json.loads(text)]


def find(con: Connection, names: list[str], publication: str) -> list[Table]:
    """The tables that a user names, if they can be followed."""
    oids = [rows(con, "SELECT to_regclass(%s)::oid::int8", name)[0][0] for name in names]
    if None in oids:
        raise InputError(f"PostgreSQL has no table {names[oids.index(None)]}; spell it as in SQL there")
    tables = list(describe(con, dict.fromkeys(oids), publication).values())
    leaves = [oid for table in tables for oid in table.files]
    if len(set(leaves)) < len(leaves):
        raise InputError("tables names a partition and the table that it is part of; name only one")
    for table in tables:
        [(may_read,)] = rows(con, "SELECT has_table_privilege(%s::oid, 'SELECT')", table.oid)
        if not may_read:
            user = quote(con.info.user)
            raise Error(
                f"{user} may not read {table.shown}; run GRANT SELECT ON {table.shown} TO {user} there"
            )
        if len({fold(column.name) for column in table.columns}) < len(table.columns) or not table.columns:
            raise InputError(f"{table.shown} has no columns, or two that differ only in case; rename one")
    return tables


def describe(con: Connection, known: dict[int, Any], publication: str) -> dict[int, Table]:
    """The tables of these oids as they are now. `known` has each as it was, or None."""
    tables = {}
    for oid, schema, name, relkind, key, columns, leaves, labels, membership in rows(
        con, _DESCRIPTION, publication, list(known)
    ):
        old: Table | None = known[oid]
        if relkind not in "rp":
            raise InputError(f"{quote(schema, name)} is not a table; name the tables that it reads")
        key = old.key if old else tuple(key or ())
        for _, _, leaf, is_logged, identity, own in leaves or ():
            if not is_logged:
                raise Error(
                    f"{leaf} is foreign, temporary or unlogged; run ALTER TABLE {leaf} SET LOGGED there"
                )
            if identity != "f" and (identity == "n" or not key or set(own or ()) != set(key)):
                if old and own and identity != "n":
                    raise SchemaChanged(f"the key of {leaf} has changed")
                raise Error(
                    f"table {leaf} has no replica identity, so its updates and deletes name no row; "
                    f"give {quote(schema, name)} a primary key, "
                    f"or run ALTER TABLE {leaf} REPLICA IDENTITY FULL there"
                )
        kinds = {(c.number, c.type, c.modifier): c.kind for c in old.columns} if old else {}
        typed = tuple(
            Column._make(
                [*column[:-1], kinds.get(tuple(column[1:4])) or _kind(con, column[2], column[3], column[5])]
            )
            for column in columns or ()
        )
        files = {leaf[0]: leaf[1] for leaf in leaves or ()}
        unused = [*old.unused, *sorted(files.keys() - old.files.keys())] if old else []
        tables[oid] = Table(
            oid, schema, name, relkind == "p", key, typed, files, dict(labels or ()), membership, unused
        )
    return {oid: tables[oid] for oid in known if oid in tables}


def _kind(con: Connection, type: int, modifier: int, dimensions: int) -> Kind:
    is_array = False
    while True:
        [(name, base, own, declared, element)] = rows(
            con,
            """SELECT CASE WHEN typnamespace = 'pg_catalog'::regnamespace THEN typname ELSE '' END,
                      typbasetype::int8, typtypmod, typndims,
                      CASE WHEN typinput = 'array_in'::regproc AND typdelim = ',' THEN typelem::int8 END
               FROM pg_type WHERE oid = %s""",
            type,
        )
        if base:
            type, modifier, dimensions = base, max(modifier, own), dimensions or declared
        elif element and not is_array:
            type, is_array = element, True
        else:
            return Kind(name, modifier, max(dimensions, 1) * is_array)


def added_columns(con: Connection, old: Table, new: Table | None) -> list[tuple[Column, str | None]]:
    """Each with the value that older rows have there. Any other change is a `SchemaChanged`."""
    if new is None or (old.schema, old.name) != (new.schema, new.name):
        raise SchemaChanged(f"table {old.shown} was dropped or renamed")
    if old.membership != new.membership:
        raise SchemaChanged(f"the publication was dropped, or has changed for table {old.shown}")
    if old.files.keys() - new.files.keys():
        raise SchemaChanged(f"a partition of {old.shown} was detached or dropped")
    if any(new.labels.get(oid, label) != label for oid, label in old.labels.items()):
        raise SchemaChanged(f"a value of an enumeration in {old.shown} was renamed")
    is_rewritten = all(new.files[oid] != file for oid, file in old.files.items())
    now = {column.number: column for column in new.columns}
    for column in old.columns:
        same = now.pop(column.number, None)
        if (
            same is None
            or same[:4] != column[:4]
            or (is_rewritten and _may_be_recast(con, old, column, same))
        ):
            raise SchemaChanged(f"column {quote(column.name)} of {old.shown} was dropped, renamed or retyped")
    for oid in new.files.keys() - old.files.keys():
        if _came_with_rows(con, new, oid):
            raise SchemaChanged(f"a partition with rows of its own was attached to {old.shown}")
    return [(column, _older_value(con, old, column, is_rewritten)) for column in now.values()]


def _may_be_recast(con: Connection, table: Table, old: Column, new: Column) -> bool:
    """Whether a rewrite may have been ALTER TYPE ... USING, and not TRUNCATE or VACUUM FULL.

    That redefines the column, and leaves no row that is older than it.
    """
    if old.version == new.version or not rows(con, f"SELECT 1 FROM {table.only} LIMIT 1"):
        return False
    older = f"age('{old.version}'::xid) BETWEEN age('{new.version}'::xid) AND age(xmin)"
    return not rows(con, f"SELECT 1 FROM {table.only} WHERE {older} LIMIT 1")


def _came_with_rows(con: Connection, table: Table, partition: int) -> bool:
    """Whether it has rows from before it became a partition. A table's row type is as old as the table."""
    [(joined, command, was_apart, bounds)] = rows(
        con,
        """SELECT i.xmin::text, i.cmin::text::int8, NOT i.xmin = t.xmin,
                  pg_get_partition_constraintdef(inhrelid)
           FROM pg_inherits AS i JOIN pg_type AS t ON typrelid = inhrelid WHERE inhrelid = %s""",
        partition,
    )
    older = f"({was_apart} AND age(xmin) > age('{joined}'::xid))"
    along = f"(xmin = '{joined}'::xid AND cmin::text::int8 < {command})"
    where = f"tableoid = {partition} AND ({bounds or 'true'}) AND ({older} OR {along})"
    return bool(rows(con, f"SELECT 1 FROM {table.shown} WHERE {where} LIMIT 1"))


def _older_value(con: Connection, old: Table, column: Column, is_rewritten: bool) -> str | None:
    """PostgreSQL keeps a constant default in the catalog, and writes any other into the rows, unpublished."""
    cause = f"column {quote(column.name)} was added to {old.shown} with a value for each row"
    found = rows(
        con,
        """SELECT DISTINCT (attmissingval::text::text[])[1], attmissingval IS NOT NULL FROM pg_attribute
           WHERE attrelid = ANY (%s::oid[]) AND attname = %s""",
        list(old.files),
        column.name,
    )
    if len(found) > 1:
        raise SchemaChanged(cause)
    if found and found[0][1]:
        return str(found[0][0])
    unpublished = f"NOT {quote(column.name)} IS NULL AND age(xmin) >= age('{column.version}'::xid)"
    if is_rewritten and rows(con, f"SELECT 1 FROM {old.only} WHERE {unpublished} LIMIT 1"):
        raise SchemaChanged(cause)
    return None
