"""The steps from a table of changes to writes of base tables. `ivm.maintain.apply` runs them in order."""
