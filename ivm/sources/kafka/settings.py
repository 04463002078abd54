"""librdkafka's settings: those that a user passes through, and those that are ours."""

import os
import re
from collections.abc import Mapping
from typing import Any

from ivm.errors import InputError

PREFIX = "kafka."

_VARIABLE = re.compile(r"\$\{(\w+)\}")
_SECRET = re.compile(r"password|secret|passphrase|key\.pem|jaas|oauthbearer\.config")
#: A database file must not be able to run a program or load a library where it is opened.
_RUNS_CODE = re.compile(r"plugin\.library|kinit\.cmd|ssl\.engine|ssl\.providers|^test\.mock")
_FIXED = {
    "isolation.level": "read_committed",
    # The offsets are in our ledger, and one that the broker no longer has must not be passed over.
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "auto.offset.reset": "error",
    "enable.partition.eof": True,
    "allow.auto.create.topics": False,
}
#: The client wants a group, though we join none. By default it rests a second whenever its queue is full.
DEFAULTS = {"group.id": "ivm", "client.id": "ivm", "fetch.queue.backoff.ms": 10, "fetch.wait.max.ms": 100}


def checked(options: Mapping[str, object]) -> dict[str, str]:
    """The options that start with `PREFIX`, as they are to be stored."""
    passed = {name: str(value) for name, value in options.items() if name.startswith(PREFIX)}
    for name, value in passed.items():
        own = name.removeprefix(PREFIX).removeprefix("topic.")
        if own in (*_FIXED, "bootstrap.servers", "metadata.broker.list") or _RUNS_CODE.search(own):
            raise InputError(f"the setting {own} cannot be passed to librdkafka; leave it out")
        if _SECRET.search(own) and not _VARIABLE.fullmatch(value):
            raise InputError(
                f"{name} is a secret, which would be stored in the database; "
                f"put it in an environment variable, and write {name} = '${{THAT_VARIABLE}}'"
            )
    return passed


def resolved(options: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The consumer's settings, and the values that came from the environment."""
    secrets = []

    def value(match: re.Match[str]) -> str:
        if match[1] not in os.environ:
            raise InputError(f"the environment variable {match[1]} is not set")
        secrets.append(os.environ[match[1]])
        return secrets[-1]

    passed = {
        name.removeprefix(PREFIX): _VARIABLE.sub(value, text)
        for name, text in options.items()
        if name.startswith(PREFIX)
    }
    return DEFAULTS | passed | _FIXED | {"bootstrap.servers": options["brokers"]}, secrets
