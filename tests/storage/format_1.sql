-- How format_1.duckdb.gz was made: this script through ivm, then db.follow("changes", "id"),
-- then the part after the line of dashes through plain DuckDB, so that changes are pending.
CREATE TABLE A(L1 INT, L2 INT);
CREATE TABLE B(L2 INT, L3 TEXT);
CREATE TABLE C(L3 TEXT, L4 INT);
CREATE TABLE D(L4 INT, L1 INT);
CREATE TABLE changes(id INT, relation TEXT, src TEXT, dst TEXT);
INSERT INTO A VALUES (1, 2), (1, 2), (5, 2);
INSERT INTO B VALUES (2, 'x'), (2, 'y');
INSERT INTO C VALUES ('x', 4), ('y', 4);
INSERT INTO changes VALUES (1, 'D', '4', '1'), (3, 'D', '4', '5');

CREATE MATERIALIZED VIEW cycles AS
SELECT count(*) AS n FROM A JOIN B USING (L2) JOIN C USING (L3) JOIN D USING (L4, L1);
CREATE MATERIALIZED VIEW compared WITH (capture = 'diff') AS
SELECT count(*) AS n FROM A JOIN B USING (L2) JOIN C USING (L3) JOIN D USING (L4, L1);
CREATE MATERIALIZED VIEW paper WITH (algorithm = 'assadi_shah', omega = 2, memory_limit = '64MB') AS
SELECT count(*) AS n FROM A JOIN B USING (L2) JOIN C USING (L3) JOIN D USING (L4, L1);
CREATE MATERIALIZED VIEW per_start AS
SELECT L1, count(*) AS n FROM A JOIN B USING (L2) JOIN C USING (L3) JOIN D USING (L4, L1) GROUP BY L1;
CREATE MATERIALIZED VIEW busiest WITH (algorithm = 'recompute') AS SELECT max(L1) FROM A;
----
INSERT INTO B VALUES (2, 'z');
UPDATE B SET L3 = 'x' WHERE L3 = 'z';
INSERT INTO changes VALUES (2, 'A', '1', '2'), (4, 'A', '1', '2');
DELETE FROM changes WHERE id = 4;
