-- Money that comes back to its sender through three other accounts.
-- Run with: ivm sql -f sql/payment_rings.sql

CREATE TABLE payments(payer VARCHAR, payee VARCHAR, amount DECIMAL(12, 2), paid TIMESTAMP);
INSERT INTO payments VALUES
    ('ash', 'birch', 9500, '2025-03-01 09:00'),
    ('birch', 'cedar', 9400, '2025-03-01 13:30'),
    ('cedar', 'dogwood', 9350, '2025-03-02 08:15'),
    ('birch', 'ash', 40, '2025-03-02 10:00');

CREATE VIEW large AS SELECT * FROM payments WHERE amount >= 1000 AND payer <> payee;

-- Every way round four different accounts. A ring is here four times, once from each of its payments.
CREATE VIEW rounds AS
SELECT a.payer AS account, a.amount, a.paid AS t1, b.paid AS t2, c.paid AS t3, d.paid AS t4
FROM large a
JOIN large b ON b.payer = a.payee
JOIN large c ON c.payer = b.payee
JOIN large d ON d.payer = c.payee AND d.payee = a.payer
WHERE a.payer <> c.payer AND b.payer <> d.payer;

-- Totals run on the native counter.
CREATE MATERIALIZED VIEW rings AS SELECT count(*) // 4 AS n, sum(amount) AS volume FROM rounds;

-- Times that increase round the ring, and a row for each account, take the search.
CREATE MATERIALIZED VIEW suspects AS
SELECT account, count(*) AS rings, sum(amount) AS sent
FROM rounds
WHERE t1 < t2 AND t2 < t3 AND t3 < t4 AND t4 < t1 + INTERVAL 7 DAY
GROUP BY account;

SELECT * FROM rings;                                    -- 0, NULL

INSERT INTO payments VALUES ('dogwood', 'ash', 9300, '2025-03-03 17:45');

SELECT * FROM rings;                                    -- 1, 37550.00
SELECT * FROM suspects;                                 -- ash, 1, 9500.00
EXPLAIN MATERIALIZED VIEW suspects;
