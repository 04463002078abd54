-- Butterflies in a purchase graph: two customers who both bought the same two products.
-- Run with: ivm sql -f sql/butterflies.sql

CREATE TABLE purchases(customer VARCHAR, product VARCHAR);
INSERT INTO purchases VALUES
    ('ann', 'tea'), ('ann', 'milk'), ('ann', 'honey'), ('bo', 'tea'), ('bo', 'milk'), ('cy', 'honey');

-- DISTINCT keeps a repeat purchase from counting again. The query is the same with its customers swapped, and
-- with its products swapped, so the two `<` leave exactly a quarter of what the counter counts.
CREATE MATERIALIZED VIEW butterflies AS
WITH bought AS (SELECT DISTINCT customer, product FROM purchases)
SELECT count(*) AS n
FROM bought a
JOIN bought b ON b.product = a.product
JOIN bought c ON c.customer = b.customer
JOIN bought d ON d.product = c.product AND d.customer = a.customer
WHERE a.customer < b.customer AND a.product < c.product;

-- Which products go together: a pair with k buyers holds k · (k - 1) / 2 of the butterflies.
CREATE MATERIALIZED VIEW bought_together AS
WITH bought AS (SELECT DISTINCT customer, product FROM purchases)
SELECT a.product, b.product AS other, count(*) AS buyers
FROM bought a JOIN bought b ON b.customer = a.customer AND a.product < b.product
GROUP BY ALL HAVING buyers > 1;

SELECT n FROM butterflies;                              -- 1

INSERT INTO purchases VALUES ('bo', 'honey'), ('bo', 'tea');

SELECT n FROM butterflies;                              -- 3
SELECT * FROM bought_together ORDER BY ALL;             -- three pairs, with 2 buyers each
EXPLAIN MATERIALIZED VIEW butterflies;
