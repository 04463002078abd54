"""A real dbt project, with the manual's profile and model. `make test-tools` installs dbt."""

import subprocess
import sys
from pathlib import Path

import duckdb
import pytest

import ivm
from tests.pages import ROOT, blocks

main = pytest.importorskip("dbt.cli.main", reason="dbt is not installed; see make test-tools")

PAGE, ME = ROOT / "docs/integrations.md", "tests/integrations/test_dbt.py"
MODEL = blocks(PAGE, "jinja", ME)
SQUARE = "payer,payee\n1,2\n2,3\n3,4\n4,1\n"
FLAGGED = """{{ config(materialized='materialized_view') }}
select count(*) as n from {{ ref('payments') }} p join {{ ref('accounts') }} a on a.id = p.payer
join {{ ref('raw') }} r on r.payee = a.id -- the end"""
RECOUNTS = {
    "above": "SELECT n + 1 FROM rings",
    "rings": "SELECT count(*) FROM payments a, payments b, payments c, payments d "
    "WHERE a.payee = b.payer AND b.payee = c.payer AND c.payee = d.payer AND d.payee = a.payer",
    "flagged": "SELECT count(*) FROM payments p, accounts a, raw r WHERE a.id = p.payer AND r.payee = a.id",
}


def write(name, text):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(text)


def payments(materialized, rows=""):
    write("models/payments.sql", f"{{{{ config({materialized}) }}}} from {{{{ ref('raw') }}}} {rows}")


def dbt(*arguments, succeeds=True):
    from dbt.adapters.duckdb.connections import DuckDBConnectionManager

    outcome = main.dbtRunner().invoke([*arguments, "--quiet", "--threads", "4"])
    DuckDBConnectionManager.close_all_connections()
    messages = [result.message for result in getattr(outcome.result, "results", ())]
    assert outcome.success == succeeds, (outcome.exception, messages)
    return str(messages)


def views():
    """Each view's value as a client without ivm reads it, which a write shows to be captured."""
    with duckdb.connect("rings.duckdb") as con:
        names = [name for (name,) in con.sql("SELECT name FROM ivm_views").fetchall()]
        values = {name: con.sql(f"FROM {name}").fetchall()[0][0] for name in names}
        assert values == {name: con.sql(RECOUNTS[name]).fetchall()[0][0] for name in names}
        if "flagged" in names:
            pending = "SELECT pending_changes FROM ivm_views WHERE name = 'flagged'"
            [(before,)] = con.begin().sql(pending).fetchall()
            con.execute("INSERT INTO accounts VALUES (1); INSERT INTO raw VALUES (1, 1)")
            assert con.sql(pending).fetchall() == [(before + 2,)]
        return values


def last_statement(model):
    return Path(f"target/run/bank/models/{model}.sql").read_text().split()[0]


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DBT_SEND_ANONYMOUS_USAGE_STATS", "false")
    write("profiles.yml", blocks(PAGE, "yaml", ME))
    write("dbt_project.yml", "name: bank\nprofile: bank\n")
    command = [sys.executable, "-m", "ivm.integrations.dbt"]
    write("macros/ivm.sql", subprocess.run(command, capture_output=True, text=True, check=True).stdout)
    write("seeds/raw.csv", SQUARE)
    write("models/rings.sql", MODEL)
    write("models/flagged.sql", FLAGGED)
    write("models/accounts.py", "def model(dbt, session):\n    return dbt.ref('raw').select('payer AS id')\n")
    payments("materialized='table'")


def test_views_survive_whatever_dbt_rebuilds_beneath_them():
    dbt("build")
    assert views() == {"rings": 4, "flagged": 4}
    write("seeds/raw.csv", SQUARE + "1,2\n")
    beneath = ["build", "--select", "raw", "payments", "accounts"]
    dbt(*beneath)
    assert views() == {"rings": 8, "flagged": 8}
    write("seeds/raw.csv", SQUARE + "1,2\n2,3\n")
    dbt(*beneath, "--full-refresh")
    assert views()["rings"] == 16
    for strategy in ("delete+insert", "merge"):
        config = f"materialized='incremental', incremental_strategy='{strategy}', unique_key='payer'"
        payments(config, "where payer = 0 union all values (3, 4)" if strategy == "merge" else "limit 4")
        dbt("run", "--select", "payments")
        assert views()["rings"] == 4
    payments("materialized='view'")
    dbt("run", "--select", "payments")
    assert views()["rings"] == 16
    payments("materialized='table'", "where payer > 1")
    dbt("run")
    assert views()["rings"] == 0
    assert last_statement("rings") == last_statement("flagged") == "refresh"


def test_a_column_is_renamed_in_a_table_and_in_its_view():
    dbt("build")
    write(
        "models/payments.sql",
        "{{ config(materialized='table') }} select payer, payee p from {{ ref('raw') }}",
    )
    dbt("run", "--select", "payments")
    with ivm.connect("rings.duckdb") as con, pytest.raises((ivm.Error, duckdb.Error), match="payee"):
        con.execute("FROM rings")
    write("models/rings.sql", MODEL.replace("payee", "p"))
    dbt("run")
    with duckdb.connect("rings.duckdb") as con:
        assert con.execute("INSERT INTO payments VALUES (1, 2)").execute("FROM rings").fetchall() == [(8,)]


def test_a_model_is_made_anew_only_when_it_changes():
    write("models/rings.sql", MODEL.replace("'materialized_view'", "'table'"))
    write(
        "models/schema.yml",
        "models: [{name: rings, description: x, config: {persist_docs: {relation: true}}}]",
    )
    dbt("build")
    assert views() == {"flagged": 4}
    for model, flags, statement in [
        (MODEL, [], "drop"),
        (MODEL, [], "refresh"),
        (MODEL, ["--full-refresh"], "create"),
        (MODEL.replace("256MB", "128MB"), [], "create"),
    ]:
        write("models/rings.sql", model)
        dbt("run", "--select", "rings", *flags)
        assert (last_statement("rings"), views()["rings"]) == (statement, 4)
    write("models/rings.sql", MODEL.replace("count(*)", "count(absent)"))
    assert "absent" in dbt("run", "--select", "rings", succeeds=False)
    assert views()["rings"] == 4
    write("models/rings.sql", MODEL.replace("'materialized_view'", "'view'"))
    dbt("run", "--select", "rings")
    assert views() == {"flagged": 4}


def test_a_view_over_a_view_survives_its_changes():
    write(
        "models/above.sql",
        "{{ config(materialized='materialized_view') }} select n + 1 from {{ ref('rings') }}",
    )
    dbt("build")
    assert views()["above"] == 5
    for model, value in [
        (MODEL + " and true", 5),
        (MODEL.replace("'materialized_view'", "'table'") + " and a.payer > 1", 4),
        (MODEL, 5),
    ]:
        write("models/rings.sql", model)
        dbt("run", "--select", "payments", "rings")
        assert views()["above"] == value


def test_without_the_plugin_the_error_names_it():
    write("profiles.yml", blocks(PAGE, "yaml", ME).partition("      plugins")[0])
    assert "ivm.integrations.dbt.plugin" in dbt("build", succeeds=False)
