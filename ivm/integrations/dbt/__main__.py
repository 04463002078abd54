"""Prints the materialization, which dbt takes only from a project's own macros."""

from importlib.resources import files

print(files("ivm.integrations.dbt").joinpath("materialized_view.sql").read_text(encoding="utf-8"), end="")
