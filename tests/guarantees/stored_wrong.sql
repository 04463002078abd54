-- How stored_wrong.duckdb.gz was made: this script through the release of format 1, which stored 12 triangles
-- for 3, kept the name 'A' for 'a', and accepted a view that depends on the time zone.
CREATE TABLE link(src INT, dst INT);
CREATE TABLE intake(src INT, dst INT);
CREATE TABLE people(name TEXT COLLATE nocase);
CREATE TABLE events AS SELECT TIMESTAMPTZ '2024-01-01 00:00:00+00' AS seen;
INSERT INTO link VALUES (3, 1);
INSERT INTO people VALUES ('A');

CREATE MATERIALIZED VIEW triangles AS
SELECT count(*) FROM link a, link b, link c WHERE a.dst = b.src AND b.dst = c.src AND c.dst = a.src;
CREATE MATERIALIZED VIEW names AS SELECT name, count(*) FROM (SELECT DISTINCT name FROM people) GROUP BY name;
CREATE MATERIALIZED VIEW moments AS SELECT to_json(seen)::TEXT AS moment, count(*) FROM events GROUP BY 1;

CREATE TRIGGER f AFTER INSERT ON intake FOR EACH ROW INSERT INTO link VALUES (NEW.src, NEW.dst);
INSERT INTO intake VALUES (1, 2), (2, 3);
INSERT INTO people SELECT 'b' FROM range(40);
INSERT INTO people VALUES ('a');
REFRESH MATERIALIZED VIEW names;
DELETE FROM people WHERE ascii(name) = 65;
REFRESH MATERIALIZED VIEW names;
REFRESH MATERIALIZED VIEW triangles;
