-- Triangles of an undirected graph, from a raw table with loops, repeats and edges in either direction.
-- Run with: ivm sql -f sql/triangles.sql

CREATE TABLE follows(follower INTEGER, followed INTEGER);
INSERT INTO follows VALUES (1, 2), (2, 1), (2, 3), (3, 1), (3, 4), (4, 4);

-- Each edge once, from its smaller end.
CREATE VIEW edges AS
SELECT DISTINCT least(follower, followed) AS low, greatest(follower, followed) AS high
FROM follows WHERE follower <> followed;

-- A triangle a < b < c is then found once.
CREATE MATERIALIZED VIEW triangles AS
SELECT count(*) AS n
FROM edges ab JOIN edges bc ON bc.low = ab.high JOIN edges ac ON ac.low = ab.low AND ac.high = bc.high;

-- With both directions of each edge, a person's triangles are found twice each.
CREATE MATERIALIZED VIEW triangles_by_person AS
WITH links(a, b) AS (SELECT low, high FROM edges UNION ALL SELECT high, low FROM edges)
SELECT x.a AS person, count(*) // 2 AS n
FROM links x JOIN links y ON y.a = x.b JOIN links z ON z.a = y.b AND z.b = x.a
GROUP BY person;

SELECT n FROM triangles;                                -- 1

INSERT INTO follows VALUES (4, 2);
DELETE FROM follows WHERE follower = 1 AND followed = 2;  -- (2, 1) still holds that edge

SELECT n FROM triangles;                                -- 2
SELECT * FROM triangles_by_person ORDER BY person;      -- 1, 2, 2 and 1
EXPLAIN MATERIALIZED VIEW triangles;
