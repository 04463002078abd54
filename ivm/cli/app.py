"""The commands and their options. The work is in the module of each command's name."""

from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from ivm.cli.messages import note
from ivm.cli.serve import serve
from ivm.errors import InputError

if TYPE_CHECKING:
    from ivm.sources.files.batch import Options

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


class Format(StrEnum):
    TABLE = "table"
    CSV = "csv"
    JSON = "json"
    SPREADSHEET = "spreadsheet"


class StreamFormat(StrEnum):
    TABLE = "table"
    CSV = "csv"
    JSON = "json"
    JSONL = "jsonl"
    SPREADSHEET = "spreadsheet"


class CountsFormat(StrEnum):
    CSV = "csv"
    SPREADSHEET = "spreadsheet"


class By(StrEnum):
    VERTEX = "vertex"
    EDGE = "edge"


_FILE = "Only if the file is misread"
_FORMATS = (
    "CSV, TSV, JSON, Debezium events, Parquet, Arrow, xlsx, an edge list (SNAP, KONECT, Matrix Market) or a "
    "graph (GraphML, GEXF, GML, DOT, Pajek, METIS); plain or compressed; - for standard input."
)

Database = Annotated[str, Argument(metavar="DB", help="A DuckDB file.", show_default=False)]
File = Annotated[str, Argument(metavar="FILE", help=_FORMATS, show_default=False)]
Header = Annotated[
    bool | None,
    Option(
        "--header/--no-header",
        help="Whether the first row names the columns.",
        rich_help_panel=_FILE,
        show_default=False,
    ),
]
Delimiter = Annotated[
    str | None, Option(metavar="CHAR", help="One character, or tab or space.", rich_help_panel=_FILE)
]
Encoding = Annotated[
    str | None, Option(metavar="NAME", help="Such as cp1251 or shift_jis.", rich_help_panel=_FILE)
]
Sheet = Annotated[str | None, Option(metavar="NAME", help="The sheet of a workbook.", rich_help_panel=_FILE)]
TimeFormat = Annotated[
    str | None,
    Option(
        metavar="FORMAT",
        help="A pattern such as %d/%m/%Y; for numbers d, h, m, s, ms, us, ns or excel.",
        rich_help_panel=_FILE,
    ),
]
Decimal = Annotated[
    str | None,
    Option(
        metavar="MARK",
        help="point or comma: the decimal mark, as in 1,200.50 or 1.200,50.",
        rich_help_panel=_FILE,
    ),
]
InputFormat = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="adjacency, sif, metis or matrix, where a line lists a vertex's neighbours; or table.",
        rich_help_panel=_FILE,
    ),
]
Key = Annotated[
    str | None, Option(metavar="COLS", help="The columns by which a change finds its row, such as id.")
]
OpColumn = Annotated[
    str | None, Option(metavar="COL", help="The column that says insert or delete, if it is not called op.")
]
SkipAbsent = Annotated[bool, Option("--skip-absent", help="Skip and count deletes of what is not there.")]
Scheduler = Annotated[
    str | None,
    Option(metavar="ADDRESS", help="The Dask scheduler for sharded views, such as tcp://host:8786."),
]
Ends = Annotated[str | None, Option(metavar="X,Y", help="The ends of an edge: names, or positions from 1.")]
Time = Annotated[str | None, Option(metavar="COL", help="The column of dates or Unix times.")]
OneTable = Annotated[
    str | None, Option(metavar="NAME", help="Take only this table's changes from a feed of several.")
]
TableColumns = Annotated[
    str | None,
    Option("--columns", metavar="X,Y,...", help="Take only these columns: names, or positions from 1."),
]


def _version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"ivm {version('cyclic-ivm')}")
        raise typer.Exit


@app.callback(epilog="Try it: printf '1 2\\n2 3\\n3 4\\n4 1\\n' | ivm count -")
def root(
    version: Annotated[
        bool,
        Option("--version", help="Show the version and exit.", callback=_version, is_eager=True),
    ] = False,
) -> None:
    """Keep the count of a cyclic join exact as rows come and go, in a DuckDB view or from a file."""


@app.command(epilog="Example: ivm count messages.txt --time 3 --window 7d --plot week.png")
def count(
    file: File,
    pattern: Annotated[str, Option(metavar="NAME", help="4-cycle, triangle or butterfly.")] = "4-cycle",
    columns: Ends = None,
    time: Time = None,
    window: Annotated[
        str | None, Option(metavar="LENGTH", help="Expire edges this old, such as 7d or 90m. Needs --time.")
    ] = None,
    trace: Annotated[bool, Option("--trace", help="Print the count after every row.")] = False,
    plot: Annotated[
        str | None, Option(metavar="OUT", help="Draw the count over time to a .png or .svg file.")
    ] = None,
    by: Annotated[
        By | None,
        Option(metavar="WHAT", help="vertex or edge: print the count at each, as CSV.", case_sensitive=False),
    ] = None,
    top: Annotated[int | None, Option(metavar="N", min=1, help="With --by, only the N largest.")] = None,
    format: Annotated[
        CountsFormat, Option(metavar="NAME", help="With --by: csv or spreadsheet.", case_sensitive=False)
    ] = CountsFormat.CSV,
    skip_absent: SkipAbsent = False,
    key: Key = None,
    op_column: OpColumn = None,
    table: OneTable = None,
    algorithm: Annotated[
        str, Option(metavar="NAME", help="heavy_light, assadi_shah, warm_up, hhh or wedges.")
    ] = "auto",
    header: Header = None,
    delimiter: Delimiter = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    time_format: TimeFormat = None,
    input_format: InputFormat = None,
) -> None:
    """Count the 4-cycles, triangles or butterflies of an edge list or a change stream.

    The graph is undirected; loops and repeated edges add nothing.
    A column called op makes a row an insert or a delete.
    """
    from ivm.cli.count import count
    from ivm.sources.files.edge_reader import Selection
    from ivm.sources.files.times import duration

    ends = _ends(columns)
    if top is not None and by is None:
        raise InputError("--top needs --by vertex or --by edge")
    if trace and by is not None:
        raise InputError("--trace and --by both print to standard output; give one of them")
    if window is not None and time is None:
        raise InputError("--window needs --time, the column that holds each row's time")
    selection = Selection(
        ends, op_column, time, None if window is None else duration(window), table, _key(key)
    )
    options = _options(header, delimiter, encoding, sheet, time_format, input_format)
    count(
        file,
        selection,
        options,
        pattern,
        algorithm,
        trace=trace,
        plot=plot,
        window=window,
        skip_absent=skip_absent,
        by=by and by.value,
        top=top,
        format=format.value,
    )


@app.command(epilog="Example: ivm rings transfers.csv --time paid --within 7d --amount amount --keeps 0.8")
def rings(
    file: File,
    length: Annotated[str, Option(metavar="A..B", help="The lengths of the rings, from 2 to 12.")] = "3..6",
    columns: Ends = None,
    time: Time = None,
    within: Annotated[
        str | None, Option(metavar="LENGTH", help="A ring takes less than this, such as 7d. Needs --time.")
    ] = None,
    amount: Annotated[str | None, Option(metavar="COL", help="The column of amounts.")] = None,
    keeps: Annotated[
        float | None, Option(metavar="SHARE", help="Each amount is from this share of the last to all of it.")
    ] = None,
    ties: Annotated[bool, Option("--ties", help="Times along a ring may be equal.")] = False,
    count: Annotated[bool, Option("--count", help="Print only the number of rings.")] = False,
    format: Annotated[
        StreamFormat,
        Option(metavar="NAME", help="table, csv, spreadsheet, json or jsonl.", case_sensitive=False),
    ] = StreamFormat.TABLE,
    late: Annotated[
        str | None, Option(metavar="LENGTH", help="Take rows up to this late, and leave out later ones.")
    ] = None,
    skip_absent: SkipAbsent = False,
    key: Key = None,
    op_column: OpColumn = None,
    table: OneTable = None,
    header: Header = None,
    delimiter: Delimiter = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    time_format: TimeFormat = None,
    decimal: Decimal = None,
    input_format: InputFormat = None,
) -> None:
    """Print each directed ring of an edge list or a stream as its last edge arrives.

    With --time, times rise along a ring.
    A column called op makes a row an insert or a delete.
    """
    from ivm.cli.rings import Job, rings
    from ivm.sources.files.edge_reader import Selection
    from ivm.sources.files.times import duration

    span, lateness = (None if text is None else duration(text) for text in (within, late))
    selection = Selection(_ends(columns), op_column, time, span, table, _key(key))
    options = _options(header, delimiter, encoding, sheet, time_format, input_format, decimal)
    shown = None if count else format.value
    rings(Job(file, selection, options, length, amount, keeps, ties, lateness, skip_absent, shown))


@app.command(epilog="Example: ivm load rings.duckdb edges edges.csv")
def load(
    db: Annotated[str, Argument(metavar="DB", help="A DuckDB file, created if needed.", show_default=False)],
    table: Annotated[
        str, Argument(metavar="TABLE", help="The table to add the rows to.", show_default=False)
    ],
    file: File,
    columns: TableColumns = None,
    key: Annotated[str | None, Option(metavar="COLS", help="The primary key of a new table.")] = None,
    money: Annotated[
        str | None, Option(metavar="X,...", help="Columns of amounts, which a new table gets as DECIMAL.")
    ] = None,
    scheduler: Scheduler = None,
    header: Header = None,
    delimiter: Delimiter = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    time_format: TimeFormat = None,
    decimal: Decimal = None,
    input_format: InputFormat = None,
) -> None:
    """Load a file into a table, creating it if needed. All rows are added, or none."""
    from ivm.cli.load import Job, load

    options = _options(header, delimiter, encoding, sheet, time_format, input_format, decimal)
    load(db, file, Job(table, _split(columns), _split(money) or (), options, _key(key)), scheduler)


@app.command(epilog="Example: ivm apply rings.duckdb changes.csv --table edges --trace cycles")
def apply(
    db: Database,
    file: File,
    table: Annotated[
        str | None, Option(metavar="NAME", help="The table to change, unless column relation names it.")
    ] = None,
    trace: Annotated[
        str | None,
        Option(
            metavar="VIEW", help="Print this view's row after every change, or the rows that come and go."
        ),
    ] = None,
    follow: Annotated[
        bool,
        Option("--follow", help="As --resume, then keep applying lines as they are appended."),
    ] = False,
    resume: Annotated[
        bool,
        Option("--resume", help="Apply only the lines that are new, and remember how far."),
    ] = False,
    from_start: Annotated[
        bool, Option("--from-start", help="Forget how far the file was applied before.")
    ] = False,
    skip_absent: SkipAbsent = False,
    key: Key = None,
    columns: TableColumns = None,
    op_column: OpColumn = None,
    relation_column: Annotated[
        str | None,
        Option(metavar="COL", help="The column that names the table, if it is not called relation."),
    ] = None,
    scheduler: Scheduler = None,
    header: Header = None,
    delimiter: Delimiter = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    time_format: TimeFormat = None,
    decimal: Decimal = None,
    input_format: InputFormat = None,
) -> None:
    """Apply a file or a stream of inserts and deletes to tables.

    Column op says insert or delete (or + -, 1 -1, I D); without it, all insert.
    With --key it may also say update or upsert.
    A file is applied whole or not at all.
    A pipe or a followed file is committed in small batches as it arrives.
    """
    from ivm.cli.apply import Job, apply
    from ivm.sources.files.changes import Request

    request = Request(table, _split(columns), op_column, relation_column, _key(key))
    options = _options(header, delimiter, encoding, sheet, time_format, input_format, decimal)
    apply(
        Job(db, file, request, options, trace, skip_absent, scheduler),
        follow=follow,
        resume=resume,
        from_start=from_start,
    )


@app.command(epilog="Example: ivm sql rings.duckdb -c 'SELECT * FROM cycles'")
def sql(
    db: Annotated[str, Argument(metavar="DB", help="A DuckDB file, created if needed.")] = ":memory:",
    command: Annotated[
        list[str] | None, Option("-c", "--command", metavar="SQL", help="SQL to run, after any files.")
    ] = None,
    file: Annotated[list[str] | None, Option("-f", "--file", metavar="FILE", help="A script to run.")] = None,
    format: Annotated[
        Format, Option(metavar="NAME", help="table, csv, spreadsheet or json.", case_sensitive=False)
    ] = Format.TABLE,
    timer: Annotated[
        bool, Option("--timer", help="Say how long each statement took, as the shell does.")
    ] = False,
    read_only: Annotated[bool, Option("--read-only", help="Open the database for reading only.")] = False,
    scheduler: Scheduler = None,
) -> None:
    """Run SQL, or open a shell when none is given.

    It takes all of DuckDB's SQL, and CREATE, REFRESH, EXPLAIN and DROP MATERIALIZED VIEW.
    """
    from ivm.cli.sql import sql

    sql(db, command or [], file or [], format.value, timer=timer, read_only=read_only, scheduler=scheduler)


@app.command(epilog="Example: ivm status rings.duckdb --verify")
def status(
    db: Database,
    verify: Annotated[
        bool,
        Option("--verify", help="Recount each view from its tables; exit 1 if one differs."),
    ] = False,
    format: Annotated[
        Format,
        Option(metavar="NAME", help="table, csv, spreadsheet or json.", case_sensitive=False),
    ] = Format.TABLE,
    scheduler: Scheduler = None,
) -> None:
    """List the materialized views, each with its value, algorithm and pending changes."""
    from ivm.cli.status import status

    status(db, format.value, verify=verify, scheduler=scheduler)


def _key(columns: str | None) -> tuple[str, ...] | None:
    return None if columns is None else tuple(name.strip() for name in columns.split(","))


app.command(epilog="Example: ivm serve rings.duckdb")(serve)


def _split(columns: str | None) -> list[str] | None:
    return None if columns is None else [name.strip() for name in columns.split(",")]


def _ends(columns: str | None) -> list[str] | None:
    ends = _split(columns)
    if ends is not None and (len(ends) != 2 or ends[0].lower() == ends[1].lower()):
        raise InputError(f"--columns is {columns!r}; give the two ends of an edge, as in src,dst or 3,5")
    return ends


def _options(
    header: bool | None,
    delimiter: str | None,
    encoding: str | None,
    sheet: str | None,
    time_format: str | None,
    input_format: str | None = None,
    decimal: str | None = None,
) -> "Options":
    from ivm.sources.files.batch import Options

    return Options(header, delimiter, encoding, sheet, time_format, decimal, input_format, note=note)


def _entry() -> Any:
    """Typer shows <bool> after a flag, as if it took a value: also after the --help that it adds itself."""
    group: Any = typer.main.get_command(app)
    for command in (group, *group.commands.values()):
        help = command.get_help_option(command.context_class(command, help_option_names=["-h", "--help"]))
        command.add_help_option = False
        command.params.append(help)
        for option in command.params:
            if getattr(option, "is_flag", False):
                option.metavar = " "
    return group


entry = _entry()
