"""The three ways in which a pass gives up. Each carries the cause; `plan_view` adds the view's name."""


class Refusal(Exception):
    """No algorithm can keep the query. The text includes the way out."""


class NotIncremental(Exception):
    """Only `recompute` can keep the query. The text is the construct, such as "a LEFT JOIN"."""


class NotARing(Exception):
    """No counter can keep the query, though `delta` can. The text is a sentence that says why."""
