"""What tells apart values that SQL calls equal: 'a' and 'A' under a collation, or 0.0 and -0.0."""


def spelling(value: str, type_: str = "") -> str:
    """A BLOB. The text of a VARIANT does not show its types, so that 1 may be any kind of integer."""
    text = f"encode(CAST({value} AS VARCHAR))"
    if "VARIANT" not in type_:
        return text
    return f"({text} || create_sort_key(variant_normalize(CAST({value} AS VARIANT)), 'ASC NULLS LAST'))"
