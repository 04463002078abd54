-- A dashboard of views built on views, over the payments of the last week of data.
-- Run with: ivm sql -f sql/dashboard.sql

CREATE TABLE accounts(account TEXT, country TEXT);
CREATE TABLE payments(payer TEXT, payee TEXT, amount DECIMAL(12, 2), paid TIMESTAMP);
INSERT INTO accounts VALUES ('ash', 'NZ'), ('birch', 'NZ'), ('cedar', 'PE'), ('elm', 'PE');
INSERT INTO payments VALUES
    ('elm', 'ash', 900, '2025-03-01'), ('ash', 'birch', 100, '2025-03-05'), ('birch', 'cedar', 90, '2025-03-06');

-- A window on event time. With now() in the place of the subquery, it would follow the clock.
CREATE MATERIALIZED VIEW week AS
SELECT * FROM payments WHERE paid > (SELECT max(paid) FROM payments) - INTERVAL 7 DAY;

CREATE MATERIALIZED VIEW spending AS
SELECT account, country, coalesce(sum(amount), 0) AS spent, max(paid) AS last_paid
FROM accounts LEFT JOIN week ON payer = account
GROUP BY ALL;

CREATE MATERIALIZED VIEW leaders AS
SELECT country, account, spent FROM spending
QUALIFY row_number() OVER (PARTITION BY country ORDER BY spent DESC, account) = 1;

-- A ring over another view still runs on the counter. Starting from its least payer, each ring is found once.
CREATE MATERIALIZED VIEW rings AS
SELECT count(*) AS n FROM week a, week b, week c
WHERE a.payee = b.payer AND b.payee = c.payer AND c.payee = a.payer AND a.payer < b.payer AND a.payer < c.payer;

CREATE MATERIALIZED VIEW headline AS
SELECT (SELECT n FROM rings) AS rings, sum(spent) AS spent, count(*) FILTER (last_paid IS NULL) AS idle
FROM spending;

SELECT * FROM headline;                   -- no ring, 1090 spent, 1 idle account

INSERT INTO payments VALUES ('cedar', 'ash', 80, '2025-03-09');  -- closes a ring, and elm's payment leaves

SELECT * FROM headline;                   -- 1 ring, 270 spent, 1 idle account
SELECT * FROM leaders ORDER BY country;   -- ash with 100, cedar with 80
EXPLAIN MATERIALIZED VIEW spending;
