"""The counting algorithms, on integer keys, behind one protocol. Nothing here knows SQL."""
