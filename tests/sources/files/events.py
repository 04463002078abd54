"""Events as Debezium's PostgreSQL connector writes them, made from a table that is kept here in a dict."""

import json

UNAVAILABLE = "__debezium_unavailable_value"


def event(op, before=None, after=None, lsn=None, schema="public", table="edges", **more):
    source = {"connector": "postgresql", "db": "bank", "schema": schema, "table": table, "ts_ms": 10**12}
    source |= {} if lsn is None else {"lsn": lsn}
    return {"before": before, "after": after, "source": source | more, "op": op, "ts_ms": 1}


def lines(events):
    return "".join(json.dumps(each, separators=(",", ":")) + "\n" for each in events)


def history(rng, steps, whole, truncates=True):
    """Events with tombstones, and the rows that they leave. `whole` is REPLICA IDENTITY FULL.

    Transactions interleave, so the positions are unique but in no order.
    """
    rows, events = {}, []
    for lsn in rng.sample(range(1, 10**6), steps):
        id, other = rng.randrange(1, 12), rng.randrange(1, 12)
        new = {"id": id, "src": rng.randrange(5), "dst": rng.randrange(5), "note": f"note {lsn}"}
        old = rows.pop(id, None)
        gone = old if whole else {"id": id, "src": 0, "dst": 0, "note": ""}
        if old is None:
            events.append(event("c", None, rows.setdefault(id, new), lsn))
        elif (draw := rng.random()) < 0.04 and truncates:
            events.append(event("t", lsn=lsn))
            rows.clear()
        elif draw < 0.25:
            events += [event("d", gone, None, lsn), None]
        else:
            id = other if draw < 0.5 and other not in rows else id
            rows[id] = new | {"id": id, "note": old["note"]}
            after = rows[id] if whole else rows[id] | {"note": UNAVAILABLE}
            if id == old["id"]:
                events.append(event("u", old if whole else None, after, lsn))
            else:
                events += [event("d", gone, None, lsn), None, event("c", None, after, lsn)]
    return events, sorted(tuple(row.values()) for row in rows.values())


def with_replays(rng, events):
    """After each of three crashes, some of the events come again, stamped with a later time."""
    sent, start = [], 0
    for stop in sorted(rng.sample(range(10, len(events)), 3)):
        sent += events[start:stop]
        again = rng.choice([at for at in range(stop - 8) if events[at]])
        sent += [each and each | {"ts_ms": 2} for each in events[again:stop]]
        start = stop
    return sent + events[start:]
