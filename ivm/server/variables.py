"""SET and SHOW: the settings of one connection. None of them matters to another."""

import re
from datetime import UTC, tzinfo
from zoneinfo import ZoneInfo

import duckdb

from ivm.errors import first_line, shown
from ivm.quoting import fold, literal
from ivm.server import catalog, guard
from ivm.server.parameters import Ask
from ivm.server.sqlstate import UNSUPPORTED, Failure

#: Clients are told these at the start, and when they change.
REPORTED = (
    *(
        "application_name",
        "client_encoding",
        "DateStyle",
        "default_transaction_read_only",
        "integer_datetimes",
    ),
    *("IntervalStyle", "server_encoding", "server_version", "standard_conforming_strings", "TimeZone"),
)
#: Each one's first value, and the values that it may be given.
_OWN = {
    "application_name": ("", ".{0,200}"),
    "client_encoding": ("UTF8", "utf-?8|unicode|sql_ascii"),
    "client_min_messages": ("notice", r"\w{1,9}"),
    "datestyle": ("ISO, MDY", "iso(, ?(mdy|dmy|ymd))?"),
    "default_transaction_isolation": ("repeatable read", ".*"),
    "default_transaction_read_only": ("off", "on|off|true|false"),
    "extra_float_digits": ("1", r"-?\d{1,2}"),
    "integer_datetimes": ("on", "on"),
    "intervalstyle": ("postgres", "postgres"),
    "max_identifier_length": ("63", "63"),
    "server_encoding": ("UTF8", "utf8"),
    "server_version": (catalog.POSTGRES_VERSION, "(?!)"),
    "server_version_num": ("150000", "(?!)"),
    "standard_conforming_strings": ("on", "on"),
    "statement_timeout": ("0", r"\d{1,9} ?(ms|s|min|h)?"),
    "transaction_isolation": ("repeatable read", ".*"),
    "transaction_read_only": ("off", "(?!)"),
}
#: These keep their first value, whichever of its spellings or of the weaker ones is asked for.
_CONSTANT = ("client_encoding", "datestyle", "default_transaction_isolation", "transaction_isolation")
_DUCKDBS = ("timezone", "search_path", "schema")
_SECONDS = {"": 0.001, "ms": 0.001, "s": 1, "min": 60, "h": 3600}


class Variables:
    def __init__(self, ask: Ask) -> None:
        self._ask = ask
        self._values = {name: value for name, (value, _) in _OWN.items()}
        self.zone: tzinfo = UTC
        #: Seconds, or 0 for none.
        self.statement_timeout = 0.0
        self._first = dict(self._values) | {name: self._duckdb(name) or "" for name in _DUCKDBS}
        self._note_zone()

    @property
    def read_only(self) -> bool:
        return self._values["default_transaction_read_only"].lower() in ("on", "true")

    def start_with(self, greeting: dict[str, str], notices: list[tuple[str, str]]) -> None:
        """Take the settings of a startup message. One that cannot be had only causes a warning."""
        options = re.findall(r"(?:-c ?|--)([\w-]+)=((?:\\.|\S)*)", greeting.get("options", ""))
        settings = [(name.replace("-", "_"), re.sub(r"\\(.)", r"\1", value)) for name, value in options]
        settings += [each for each in greeting.items() if each[0] not in ("user", "database", "options")]
        for name, value in settings:
            try:
                self.set(name.lower(), value)
                self._first[name.lower()] = value
            except (Failure, duckdb.Error) as error:
                notices.append(("01000", f"the setting {name} is ignored: {first_line(error)}"))

    def reported(self) -> dict[str, str]:
        return {name: self._values[name.lower()] for name in REPORTED}

    def get(self, name: str) -> str | None:
        return self._values[name] if name in self._values else self._duckdb(name)

    def set(self, name: str, value: str | None) -> None:
        """None restores the first value, and does so to all settings for the name `all`."""
        if name == "all" and value is None:
            for each in ("timezone", "search_path", *_OWN):
                self.set(each, None)
        elif name in _DUCKDBS:
            if "_ivm" in fold(value or "").replace('"', ""):
                guard.refuse("the schema _ivm is the server's own")
            self._ask(f"SET SESSION {name} = {literal(self._first[name] if value is None else value)}")
            self._note_zone()
        elif name not in _OWN:
            if self._duckdb(name) is None:
                raise Failure("42704", f"there is no setting {shown(name)}")
            guard.refuse(f"the setting {name} is not open to clients")
        elif value is not None and not re.fullmatch(_OWN[name][1], value, re.IGNORECASE):
            raise Failure(
                UNSUPPORTED, f"{name} cannot be {shown(value)} here; it is {shown(self._values[name])}"
            )
        elif name not in _CONSTANT:
            self._values[name] = self._first[name] if value is None else value
            number, unit = re.split(r"(?<=\d) ?(?!\d)", self._values["statement_timeout"].lower(), maxsplit=1)
            self.statement_timeout = int(number) * _SECONDS[unit]

    def _duckdb(self, name: str) -> str | None:
        found = self._ask(
            f"SELECT value FROM system.main.duckdb_settings() WHERE lower(name) = {literal(name)}"
        )
        return (found[0][0] or "") if found else None

    def _note_zone(self) -> None:
        self._values["timezone"] = name = self._duckdb("timezone") or "UTC"
        try:
            self.zone = ZoneInfo(name)
        except (KeyError, ValueError, OSError):  # known to DuckDB alone; an instant is as right in UTC
            self.zone = UTC
