-- How format_2.duckdb.gz was made: this script through ivm, then db.follow("changes", "id") and db.poll(),
-- then the part after the line of dashes through plain DuckDB, so that changes are pending.
CREATE TABLE pay(payer INT, payee INT, amount DECIMAL(9, 2), paid TIMESTAMPTZ);
CREATE TABLE people(id INT PRIMARY KEY, town TEXT);
CREATE TABLE changes(id INT, relation TEXT, payer INT, payee INT, amount DECIMAL(9, 2), paid TIMESTAMPTZ);
CREATE TABLE arrivals(seq INT, id INT, town TEXT);
INSERT INTO pay SELECT range % 4, (range + 1) % 4, range, to_timestamp(86400 * range) FROM range(9);
INSERT INTO changes
VALUES (1, 'pay', 0, 2, 5, '1970-02-01 00:00:00Z'), (3, 'pay', 2, 0, 6, '1970-02-02 00:00:00Z');
INSERT INTO arrivals VALUES (1, 0, 'north'), (2, 1, 'north'), (3, 2, 'south');
CREATE SOURCE inbox WITH (type = 'table', changelog = 'arrivals', order_by = 'seq', table = 'people');

-- From the third on, the views of a table share a pool.
CREATE MATERIALIZED VIEW cycles AS SELECT count(*) AS n FROM pay a, pay b, pay c, pay d
WHERE a.payee = b.payer AND b.payee = c.payer AND c.payee = d.payer AND d.payee = a.payer;
CREATE MATERIALIZED VIEW largest AS SELECT payer, max(amount) AS amount FROM pay GROUP BY payer;
CREATE MATERIALIZED VIEW daily WITH (timezone = 'UTC') AS
SELECT paid::DATE AS day, sum(amount) AS amount FROM pay GROUP BY day;
CREATE MATERIALIZED VIEW rings AS
SELECT count(*) AS n FROM ivm_rings(pay, payer, payee, max_length := 4);
CREATE MATERIALIZED VIEW towns AS
SELECT town, median(amount) AS amount FROM largest LEFT JOIN people ON id = payer GROUP BY town;
CREATE MATERIALIZED VIEW unknown WITH (capture = 'diff') AS
SELECT DISTINCT payee FROM pay WHERE payee NOT IN (SELECT id FROM people);
----
INSERT INTO pay VALUES (3, 1, 50, '1970-03-01 00:00:00Z');
UPDATE pay SET amount = 1 WHERE amount = 8;
INSERT INTO changes VALUES (2, 'pay', 1, 0, 7, '1970-02-03 00:00:00Z');
INSERT INTO arrivals VALUES (4, 3, 'south');
