"""Runs the operators' rules as a series of small statements, which stops as soon as nothing is left.

DuckDB takes longer to plan a large statement than to run it on a few changes. Most of the small ones read
only small tables, and so are planned once and for all (`duck/plans.py`).
"""
