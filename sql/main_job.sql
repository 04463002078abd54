-- Four relations
CREATE TABLE A(L1 INT, L2 INT);
CREATE TABLE B(L2 INT, L3 INT);
CREATE TABLE C(L3 INT, L4 INT);
CREATE TABLE D(L4 INT, L1 INT);

-- Generate skewed tuples: a few keys are hubs, most are rare
CREATE TABLE tuples AS
SELECT row_number() OVER (ORDER BY hash(relation, src, dst)) AS id, * FROM (
    SELECT DISTINCT
        ['A', 'B', 'C', 'D'][range % 4 + 1] AS relation,
        floor(pow(20000, hash(range) % 1000000 / 1e6))::INT AS src,
        floor(pow(20000, hash(range + 1000000) % 1000000 / 1e6))::INT AS dst
    FROM range(160000)
);

-- Load all but 10,000 of them
INSERT INTO A SELECT src, dst FROM tuples WHERE relation = 'A' AND id > 10000;
INSERT INTO B SELECT src, dst FROM tuples WHERE relation = 'B' AND id > 10000;
INSERT INTO C SELECT src, dst FROM tuples WHERE relation = 'C' AND id > 10000;
INSERT INTO D SELECT src, dst FROM tuples WHERE relation = 'D' AND id > 10000;

-- A table of changes: insert those 10,000, and delete 10,000 others
CREATE TABLE changes AS
SELECT if(id <= 10000, 'insert', 'delete') AS op, relation, src, dst FROM tuples WHERE id <= 20000;

-- Register the view
CREATE MATERIALIZED VIEW cycles AS
SELECT count(*) AS n
FROM A JOIN B USING (L2) JOIN C USING (L3) JOIN D USING (L4, L1);

-- Read it
SELECT n FROM cycles;

-- Stream the 20,000 changes into the relations
INSERT INTO A SELECT src, dst FROM changes WHERE relation = 'A' AND op = 'insert';
INSERT INTO B SELECT src, dst FROM changes WHERE relation = 'B' AND op = 'insert';
INSERT INTO C SELECT src, dst FROM changes WHERE relation = 'C' AND op = 'insert';
INSERT INTO D SELECT src, dst FROM changes WHERE relation = 'D' AND op = 'insert';
DELETE FROM A WHERE ('delete', 'A', L1, L2) IN (FROM changes);
DELETE FROM B WHERE ('delete', 'B', L2, L3) IN (FROM changes);
DELETE FROM C WHERE ('delete', 'C', L3, L4) IN (FROM changes);
DELETE FROM D WHERE ('delete', 'D', L4, L1) IN (FROM changes);

-- Read the view again
SELECT n FROM cycles;

-- Insert one more row
INSERT INTO A VALUES (1, 1);

-- Read the view once more
SELECT n FROM cycles;

-- Have DuckDB recount
SELECT count(*) AS n
FROM A JOIN B USING (L2) JOIN C USING (L3) JOIN D USING (L4, L1);
