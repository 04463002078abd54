"""How a pass says that the next algorithm has to be tried. Each carries the cause."""


class NotIncremental(Exception):
    """Only `recompute` can keep the query. The text is the construct, such as "a LEFT JOIN"."""


class NotARing(Exception):
    """No counter can keep the query, though `delta` can. The text is a sentence that says why."""
