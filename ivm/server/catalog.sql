-- PostgreSQL's catalog in terms of DuckDB's, for catalog.py, which also makes _kin and _materialized.
-- A definition ends at its semicolon, and uses only those above it.

TABLE pg_namespace AS
SELECT oid, schema_name AS nspname, 10 AS nspowner, NULL::TEXT[] AS nspacl
FROM duckdb_schemas() WHERE database_name = current_database() AND schema_name <> '_ivm'
UNION ALL SELECT oid, 'pg_temp_1', 10, NULL FROM duckdb_schemas() WHERE database_name = 'temp'
UNION ALL VALUES (11, 'pg_catalog', 10, NULL);

TABLE _constraints AS
SELECT *, 1000000000 + 100 * table_oid + row_number() OVER (PARTITION BY table_oid ORDER BY constraint_index) AS oid,
       constraint_type IN ('PRIMARY KEY', 'UNIQUE') AS is_key,
       [(i + 1)::SMALLINT FOR i IN constraint_column_indexes] AS numbers
FROM duckdb_constraints() WHERE constraint_type <> 'NOT NULL';

TABLE _indexes AS
SELECT oid, constraint_name AS name, schema_oid, schema_name, table_oid, table_name, true AS is_unique,
       constraint_type = 'PRIMARY KEY' AS is_primary, constraint_column_names AS keys
FROM _constraints WHERE is_key
UNION ALL
SELECT index_oid, index_name, schema_oid, schema_name, table_oid, table_name, is_unique, false,
       [trim(k, '"') FOR k IN TRY_CAST(expressions AS TEXT[])]
FROM duckdb_indexes();

TABLE _relations AS
FROM (
    SELECT table_oid AS oid, table_name AS name, schema_oid, 'r' AS kind, temporary, comment, estimated_size AS size
    FROM duckdb_tables()
    UNION ALL SELECT view_oid, view_name, schema_oid, 'v', temporary, comment, 0 FROM duckdb_views() WHERE NOT internal
    UNION ALL SELECT sequence_oid, sequence_name, schema_oid, 'S', temporary, comment, 1 FROM duckdb_sequences()
    UNION ALL SELECT oid, name, schema_oid, 'i', false, NULL, 0 FROM _indexes
) JOIN (SELECT oid AS schema_oid, nspname FROM pg_namespace) USING (schema_oid)
WHERE NOT starts_with(name, '_ivm_');

TABLE pg_class AS
SELECT oid, name AS relname, schema_oid AS relnamespace, 10 AS relowner, size::FLOAT AS reltuples,
       CASE WHEN definition IS NULL THEN kind ELSE 'm' END AS relkind,
       CASE WHEN temporary THEN 't' ELSE 'p' END AS relpersistence,
       (SELECT count(*) FROM _constraints c WHERE c.table_oid = r.oid AND constraint_type = 'CHECK') AS relchecks,
       oid IN (SELECT table_oid FROM _indexes) AS relhasindex, kind = 'r' AS relhastriggers, false AS relhasrules,
       false AS relrowsecurity, false AS relforcerowsecurity, false AS relispartition, false AS relhassubclass,
       CASE WHEN kind = 'i' THEN 403 ELSE 0 END AS relam, 0 AS reltablespace, 0 AS reloftype, 0 AS reltype,
       0 AS reltoastrelid, 0 AS relpages, 'd' AS relreplident, NULL::TEXT[] AS reloptions, NULL::TEXT[] AS relacl,
       NULL::TEXT AS relpartbound
FROM _relations r LEFT JOIN _materialized ON (schema_name, view_name) = (nspname, name);

TABLE pg_type AS
SELECT *, 11 AS typnamespace, 10 AS typowner, 'b' AS typtype, 0 AS typbasetype, -1 AS typtypmod, 0 AS typrelid,
       0 AS typcollation, 0 AS typndims, false AS typnotnull, NULL::TEXT AS typdefault, ',' AS typdelim,
       CASE WHEN typelem = 0 THEN typname || 'in' ELSE 'array_in' END AS typinput
FROM (
    SELECT oid, name AS typname, size AS typlen, array_oid AS typarray, 0 AS typelem, 'U' AS typcategory FROM _kin
    UNION ALL SELECT array_oid, '_' || name, -1, 0, oid, 'A' FROM _kin
);

TABLE pg_attribute AS
SELECT table_oid AS attrelid, column_name AS attname, column_index::SMALLINT AS attnum,
       CASE WHEN regexp_matches(data_type, '\]\[\d*\]$') THEN 114
            WHEN is_list THEN coalesce(array_oid, 1009) ELSE coalesce(oid, 25) END AS atttypid,
       CASE WHEN item = 'decimal' THEN coalesce((numeric_precision << 16) + numeric_scale + 4, -1) ELSE -1 END AS atttypmod,
       CASE WHEN is_list THEN -1 ELSE coalesce(size, -1) END AS attlen, NOT is_nullable AS attnotnull,
       column_default IS NOT NULL AS atthasdef, CASE WHEN is_generated THEN 's' ELSE '' END AS attgenerated,
       '' AS attidentity, false AS attisdropped, 0 AS attcollation, is_list::INT AS attndims, 'p' AS attstorage,
       '' AS attcompression, -1 AS attstattarget, NULL::TEXT[] AS attacl, NULL::TEXT[] AS attfdwoptions
FROM (
    SELECT *, ends_with(data_type, ']') AS is_list,
           regexp_replace(lower(regexp_extract(data_type, '^[^(\[]*')), '^(struct|map|tuple)$', 'json') AS item
    FROM duckdb_columns() WHERE NOT internal
) LEFT JOIN (SELECT *, unnest(ducks) AS item FROM _kin) USING (item);

TABLE pg_attrdef AS
SELECT table_oid AS adrelid, column_index AS adnum, column_default AS adbin
FROM duckdb_columns() WHERE column_default IS NOT NULL;

TABLE _numbers AS
SELECT table_oid, any_value(table_name) AS table_name, any_value(schema_oid) AS schema_oid,
       list(column_name ORDER BY column_index) AS names
FROM duckdb_columns() WHERE NOT internal GROUP BY table_oid;

TABLE pg_index AS
SELECT oid AS indexrelid, table_oid AS indrelid, is_unique AS indisunique, is_primary AS indisprimary,
       [coalesce(list_position(names, k), 0)::SMALLINT FOR k IN keys] AS indkey, trim(repeat('0 ', len(keys))) AS indoption,
       [0 FOR k IN keys] AS indclass, len(keys) AS indnatts, len(keys) AS indnkeyatts, true AS indisvalid,
       false AS indisclustered, false AS indisreplident, false AS indnullsnotdistinct, true AS indimmediate,
       NULL::TEXT AS indpred, NULL::TEXT AS indexprs
FROM _indexes JOIN _numbers USING (table_oid);

TABLE pg_constraint AS
SELECT c.oid, constraint_name AS conname, c.schema_oid AS connamespace, lower(constraint_type[1]) AS contype,
       c.table_oid AS conrelid, CASE WHEN is_key THEN c.oid ELSE 0 END AS conindid, numbers AS conkey,
       coalesce(p.table_oid, 0) AS confrelid, [list_position(names, k) FOR k IN referenced_column_names] AS confkey,
       false AS condeferrable, false AS condeferred, true AS convalidated, 0 AS conparentid, 0 AS contypid,
       'a' AS confupdtype, 'a' AS confdeltype
FROM _constraints c LEFT JOIN _numbers p ON (p.schema_oid, p.table_name) = (c.schema_oid, referenced_table);

TABLE pg_description AS
SELECT oid AS objoid, 1259 AS classoid, 0 AS objsubid, comment AS description FROM _relations WHERE comment <> ''
UNION ALL SELECT table_oid, 1259, column_index, comment FROM duckdb_columns() WHERE comment <> '';

TABLE pg_matviews AS
SELECT schema_name AS schemaname, view_name AS matviewname, 'ivm' AS matviewowner, true AS ispopulated, definition
FROM _materialized WHERE view_name <> '';

TABLE pg_database AS
SELECT database_oid AS oid, database_name AS datname, 10 AS datdba, 6 AS encoding, 'C' AS datcollate, 'C' AS datctype,
       NULL::TEXT AS daticulocale, 'c' AS datlocprovider, NULL::TEXT[] AS datacl, true AS datallowconn,
       false AS datistemplate
FROM duckdb_databases() WHERE NOT internal;

TABLE pg_settings AS
SELECT name, value AS setting, description AS short_desc FROM duckdb_settings()
UNION ALL VALUES ('max_index_keys', '32', ''), ('default_table_access_method', 'heap', '');

TABLE pg_am AS SELECT 403 AS oid, 'btree' AS amname, 'i' AS amtype;
TABLE pg_roles AS SELECT 10 AS oid, 'ivm' AS rolname;

-- What DuckDB has none of.
TABLE pg_collation AS SELECT 0 AS oid, '' AS collname, 0 AS collnamespace LIMIT 0;
TABLE pg_enum AS SELECT 0 AS oid, 0 AS enumtypid, '' AS enumlabel, 0 AS enumsortorder LIMIT 0;
TABLE pg_opclass AS SELECT 0 AS oid, '' AS opcname, true AS opcdefault LIMIT 0;
TABLE pg_tablespace AS SELECT 0 AS oid, '' AS spcname LIMIT 0;
TABLE pg_inherits AS SELECT 0 AS inhrelid, 0 AS inhparent, 0 AS inhseqno, false AS inhdetachpending LIMIT 0;
TABLE pg_partitioned_table AS SELECT 0 AS partrelid, '' AS partstrat LIMIT 0;
TABLE pg_rewrite AS SELECT 0 AS oid, '' AS rulename, 0 AS ev_class, '' AS ev_enabled LIMIT 0;
TABLE pg_publication AS SELECT 0 AS oid, '' AS pubname, false AS puballtables LIMIT 0;
TABLE pg_publication_namespace AS SELECT 0 AS pnpubid, 0 AS pnnspid LIMIT 0;
TABLE pg_publication_rel AS SELECT 0 AS prpubid, 0 AS prrelid, '' AS prqual, [0] AS prattrs LIMIT 0;
TABLE pg_policy AS
SELECT '' AS polname, true AS polpermissive, [0] AS polroles, '' AS polqual, '' AS polwithcheck, '' AS polcmd,
       0 AS polrelid LIMIT 0;
TABLE pg_statistic_ext AS
SELECT 0 AS oid, 0 AS stxrelid, 0 AS stxnamespace, '' AS stxname, [''] AS stxkind, 0 AS stxstattarget LIMIT 0;
TABLE pg_trigger AS
SELECT 0 AS oid, '' AS tgname, '' AS tgenabled, false AS tgisinternal, 0 AS tgrelid, 0 AS tgparentid,
       0 AS tgconstraint LIMIT 0;

TABLE pg_sequence AS
SELECT sequence_oid AS seqrelid, 20 AS seqtypid, start_value AS seqstart, increment_by AS seqincrement,
       min_value AS seqmin, max_value AS seqmax, 1 AS seqcache, cycle AS seqcycle FROM duckdb_sequences();

-- In a function, $1 to $3 are the arguments. They stay outside of subqueries, where a name could mean another column.
FUNCTION to_regclass AS coalesce(
    TRY_CAST($1 AS BIGINT), CASE WHEN ends_with($1, 'pg_class') THEN 1259 END,
    (SELECT map(list(k), list(v)) FROM (
        SELECT k, min(oid) AS v FROM _relations, unnest([lower(name), lower(nspname || '.' || name)]) AS keys(k) GROUP BY k
    ))[lower(replace($1, '"', ''))]);
FUNCTION relation_name AS (SELECT map(list(oid), list(name)) FROM _relations)[$1];
FUNCTION to_regtype AS coalesce(
    (SELECT map(list(name), list(oid)) FROM _kin)[$1], (SELECT map(list(sql_name), list(oid)) FROM _kin)[$1]);
FUNCTION format_type AS replace(
    (SELECT map(list(oid) || list(array_oid), list(sql_name || '%') || list(sql_name || '%[]')) FROM _kin)[$1], '%',
    CASE WHEN $2::INT >= 4 THEN format('({},{})', ($2::INT - 4) >> 16, ($2::INT - 4) & 65535) ELSE '' END);
FUNCTION pg_table_is_visible AS list_contains(
    (SELECT list(oid) FROM _relations WHERE temporary OR list_contains(current_schemas(true), nspname)), $1);
FUNCTION pg_get_viewdef AS (
    SELECT map(list(view_oid), list(coalesce(definition, regexp_extract(sql, '(?s) AS (.*).$', 1))))
    FROM duckdb_views() LEFT JOIN _materialized USING (schema_name, view_name) WHERE NOT internal)[$1::BIGINT];
FUNCTION pg_get_constraintdef AS (
    SELECT map(list(oid), list(regexp_replace(constraint_text, '^([A-Z ]*[A-Z])\(', '\1 ('))) FROM _constraints)[$1];
FUNCTION pg_get_indexdef AS (
    SELECT map(list(oid), list([format('CREATE {}INDEX {} ON {}.{} USING btree ({})',
        CASE WHEN is_unique THEN 'UNIQUE ' ELSE '' END, name, schema_name, table_name, array_to_string(keys, ', '))] || keys))
    FROM _indexes)[$1][coalesce($2, 0) + 1];
FUNCTION col_description AS (
    SELECT map(list(objoid || '.' || objsubid), list(description)) FROM pg_description)[$1 || '.' || $2];
FUNCTION obj_description AS (
    SELECT map(list(objoid), list(description)) FROM pg_description WHERE objsubid = 0)[$1::BIGINT];
FUNCTION current_setting AS (SELECT map(list(lower(name)), list(setting)) FROM pg_settings)[lower($1)];
FUNCTION pg_get_expr AS $1;
FUNCTION pg_get_userbyid AS 'ivm';
FUNCTION pg_encoding_to_char AS 'UTF8';
FUNCTION pg_partition_ancestors AS $1::BIGINT;
FUNCTION pg_relation_is_publishable AS false;
FUNCTION pg_table_size AS NULL::BIGINT;
FUNCTION pg_get_serial_sequence AS NULL::TEXT;
FUNCTION pg_get_statisticsobjdef_columns AS NULL::TEXT;
FUNCTION pg_get_triggerdef AS NULL::TEXT;
FUNCTION pg_get_ruledef AS NULL::TEXT;
FUNCTION array_upper AS len($1);
