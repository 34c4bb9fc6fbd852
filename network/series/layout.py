"""Find the table in a file: its header, its rows, and the titles and footers around them."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import accumulate

from gridhedge.network.common import delimited
from gridhedge.network.common.files import read_bytes
from gridhedge.network.series.date_formats import DAY, MONTH, TIME, YEAR, is_date, words
from gridhedge.network.series.other_formats import as_table, parquet_text, stamped
from gridhedge.network.series.settings import Reading, counted, listed

REACH = 300  # lines searched from the top for the header, and from the bottom for the last row
MAX_COLUMNS = 2000

_NUMBER = re.compile(r"[-+−]?[.,]?[0-9][0-9.,' ]*(?:[eE][-+]?[0-9]+)?")
_SERIAL = re.compile(r"[2-7][0-9]{4}(?:[.,][0-9]+)?|[0-9]{8,14}")
UNIT = re.compile(r"[\[(].*[\])]|(?i:[kMG]?(?:Wh?|VAr?h?))|.*/[kM]Wh|°C|%|p\.?u\.?|m/s|-|")

Rows = list[list[str]]


class _NoDatesError(ValueError):
    pass


@dataclass(frozen=True)
class FileLayout:
    header: list[str]  # as long as the longest of `sample`
    header_line: int
    units: list[str]  # from any rows between the header and the data
    preamble: str
    sample: Rows  # the first rows of data, as long as the header
    date_column: int
    body: str  # one line for each row, without footers
    first_line: int
    line_count: int
    separator: str


def find_layout(reading: Reading) -> FileLayout:
    text, separator = _text(reading)
    if not reading.settings.first_stamp:
        try:
            return _layout(reading, text, separator, 0)
        except _NoDatesError as error:
            refusal = error
    if (table := stamped(reading, text, separator)) is None:
        raise reading.error("holds no rows of numbers") if reading.settings.first_stamp else refusal
    return _layout(reading, *table)


def _layout(reading: Reading, text: str, separator: str, added: int) -> FileLayout:
    """So many lines at the top of the text have been `added` to the file's."""
    *top, rest = (text + "\n").split("\n", REACH)
    if max(map(len, top)) > 100 * MAX_COLUMNS:
        raise reading.error(f"has a line over the limit of {100 * MAX_COLUMNS:,} characters")
    rows, given = delimited.split_rows(top, separator), reading.settings.header_line
    skipped = given + added - 1 if given else 0
    at, first, column = _find_header(reading, [[]] * skipped + rows[skipped:])
    at = skipped if given else at
    header = [" ".join(name.split()) for name in rows[at]]
    header[0] = header[0].lstrip("# ") or header[0]
    between = [row for row in rows[at + 1 : first] if any(row) and not _is_comment(row)]
    if (above := sum(map(any, rows[:at])) - added) > 0:
        reading.notes.append(
            f"The header is on line {at + 1 - added}; {counted(above, 'line')} above it left out."
        )
    if between:
        units = listed([cell for row in between for cell in row if cell])
        reading.notes.append(f"The text under the header is taken as units: {units}.")

    body = "\n".join([*top[first:], rest])
    body = _without_footer(reading, body, first + 1, separator, column)
    skipped = 0
    if f"\n{top[at]}\n" in body:  # the header comes again, and so may the lines around it
        again = (top[i] for i in range(first) if any(rows[i]) and not _dated(rows[i], column))
        shapes = "|".join(re.sub("[0-9]+", "[0-9]+", re.escape(own)) for own in (top[at], *again))
        body, skipped = re.subn(rf"\n(?:{shapes})(?=\n)", "\n", body)
    if "#" in body:
        body, comments = re.subn(r"\n#(?![A-Z])[^\n]*", "\n", body)  # not #N/A or #REF!
        skipped += comments
    if skipped:
        reading.notes.append(f"Among the data, {counted(skipped, 'comment or header')} left out.")
    count = body.count("\n") + 1
    sample = [row for row in rows[first : first + count] if _dated(row, column)]
    width = max(map(len, [header, *sample]))
    if width > MAX_COLUMNS or width * count > delimited.MAX_CELLS:
        raise reading.error(
            f"holds more than the limit of {MAX_COLUMNS:,} columns or {delimited.MAX_CELLS:,} cells"
        )
    over = _padded(rows[at - 1] if at else [], width)
    is_heading = at and 1 < len(rows[at - 1]) <= width and not over[column]
    under = [" ".join(_padded(row, width)[i] for row in between).strip() for i in range(width)]
    return FileLayout(
        header=_distinct(_padded(header, width), over, under),
        header_line=at + 1 - added,
        units=list(map(" ".join, zip(under, over, strict=True))) if is_heading else under,
        preamble="\n".join(top[:at]),
        sample=[_padded(row, width) for row in sample or [rows[first]]],
        date_column=column,
        body=body,
        first_line=first + 1 - added,
        line_count=count,
        separator=separator,
    )


def _distinct(header: list[str], over: list[str], under: list[str]) -> list[str]:
    """Columns of one name take the row under it, the merged cells over it, or else a number."""
    groups = list(accumulate(over, lambda last, own: own or last, initial=""))[1:]
    for before, after in (([""] * len(header), under), (groups, [""] * len(header))):
        longer = [" ".join(own).strip() for own in zip(before, header, after, strict=True)]
        old, new = Counter(header), Counter(longer)
        header = [b if a and new[b] < old[a] else a for a, b in zip(header, longer, strict=True)]
    return [
        f"{own} ({n + 1})" if own and (n := header[:j].count(own)) else own
        for j, own in enumerate(header)
    ]


def as_lines(rows: Rows, separator: str) -> str:
    """Write rows with one line each and sound quotes."""
    text = "\1".join("\0".join(row) for row in rows).replace('"', '""').replace("\n", " ")
    text = text.replace("\r", " ").replace("\0", f'"{separator}"').replace("\1", '"\n"')
    return f'"{text}"'


def _text(reading: Reading) -> tuple[str, str]:
    wanted = reading.settings.sheet
    data, encoding = read_bytes(reading.path), reading.settings.encoding
    data = parquet_text(reading, data).encode() if data.startswith(b"PAR1") else data
    content = delimited.read_content(reading.path, encoding, reading.notes, data)
    if isinstance(content, str):
        if wanted is not None:
            raise reading.error("sheet is set, but this is a text file and has no sheets")
        return delimited.find_separator(reading.path, as_table(reading, content))
    filled = [name for name, rows in content.items() if any(map(any, rows))]
    if not filled:
        raise reading.error("the workbook is empty")
    if wanted is not None:
        filled = [list(content)[reading.find("sheet", wanted, list(content))]]
    elif len(filled) > 1:
        dated = [
            name
            for name in filled
            if sum(any(map(is_date, row[:20])) for row in content[name][:REACH]) > 1
        ]
        if len(dated) != 1:
            raise reading.error(f"has the sheets {listed(filled)}; choose one with sheet")
        filled = dated
        reading.notes.append(f"Only the sheet {dated[0]!r} is read, as the others hold no dates.")
    return as_lines(content[filled[0]], "\t"), "\t"


def _padded(row: list[str], width: int) -> list[str]:
    return (row + [""] * width)[:width]


def _is_comment(row: list[str]) -> bool:
    if not (row and row[0].startswith("#")):
        return False
    return not any(row[1:]) if row[0] == "#" else not row[0][1].isupper()


def _is_units(row: list[str]) -> bool:
    return all(map(UNIT.fullmatch, row))


def _dated(row: list[str], column: int) -> bool:
    return column < len(row) and (is_date(row[column]) or bool(_NUMBER.fullmatch(row[column])))


def _has_number(row: list[str]) -> bool:
    return any(_NUMBER.fullmatch(cell) and not is_date(cell) for cell in row)


def _find_header(reading: Reading, rows: Rows) -> tuple[int, int, int]:
    """Return the header's row, the first row of data, and a column that holds dates."""
    filled = [i for i, row in enumerate(rows) if any(row)]
    plain = [i for i in filled if not (_is_comment(rows[i]) or _is_units(rows[i]))]
    if not filled:
        raise reading.error("is empty")
    headless = None
    for i, following in zip(plain, [*plain[1:], None], strict=False):
        row, below = rows[i], [] if following is None else rows[following]
        column = next((j for j, cell in enumerate(row) if is_date(cell)), None)
        if column is None:
            column = None if any(map(is_date, below)) else _numeric_date(reading, row, below)
            if column is not None and following is not None and headless is None:
                return i, following, column
            continue
        # Details of an export, such as "Created, 2024-01-31", have a label and no number.
        has_label = any(row[:column]) and row[0] not in below[:1] and sum(map(bool, row)) < 4
        if not _has_number(row) and (has_label or not _dated(below, column)):
            continue
        is_header = words(" ".join(below)) & TIME and not any(c[:1].isdigit() for c in below)
        if is_header and following != plain[-1] and not any(map(is_date, below)):
            continue  # details with a heading of their own
        found = _header_above(rows, [k for k in filled if k < i], column)
        if found is None:
            headless = i if headless is None else headless
        elif headless is None or not _has_number(rows[found[0]]):
            return found[0], min(i, found[1]), column
    if headless is not None:
        raise reading.error(
            "the data need a header above them that names each column", headless + 1
        )
    raise _NoDatesError(
        f"{reading.path}: found no header with a row of a date and numbers under it in the first "
        f"{REACH} lines; cells must be separated by commas, semicolons, tabs or bars, and dates be "
        "such as 2024-01-31 23:00. For rows without a time, set first_stamp and interval_minutes. "
        f"The file begins {listed([' '.join(rows[i]) for i in filled[:2]])}"
    )


def _numeric_date(reading: Reading, header: list[str], below: list[str]) -> int | None:
    """Bare numbers are dates only under a name that says so."""
    named = [words(name) for name in header]
    chosen = [name.lower() for name in reading.settings.time_columns or ()]
    in_parts = all(any(name and name <= part for name in named) for part in (MONTH, DAY))
    for j, (name, cell) in enumerate(zip(named, below, strict=False)):
        if in_parts and name and name <= YEAR | MONTH and _NUMBER.fullmatch(cell):
            return j
        if (name & TIME or header[j].lower() in chosen) and _SERIAL.fullmatch(cell):
            return j if sum(map(bool, header)) > 1 else None
    return None


def _header_above(rows: Rows, above: list[int], column: int) -> tuple[int, int] | None:
    """Return the header's row, and the first row under it with numbers, whose date may be bad."""
    near = [i for i in above if not _is_comment(rows[i])][-6:] or above[-1:]
    near = [i for i in near if len(rows[i]) > max(column, 1)]
    near = near[max((k + 1 for k, i in enumerate(near) if any(map(is_date, rows[i]))), default=0) :]
    if not near:
        return None
    size = {i: sum(map(bool, rows[i])) for i in near}
    named = [i for i in near if words(rows[i][column]) & TIME and size[i] >= size[near[-1]] - 1]
    wordy = [i for i in near if not _has_number(rows[i]) and size[i] >= size[near[-1]] - 1]
    wordy = [i for i in wordy if not _is_units(rows[i])]
    at = ([i for i in named if size[i] > 1] or wordy or near)[-1]
    if rows[at][column][:1].isdigit():
        return None
    return at, min((i for i in above if i > at and _has_number(rows[i])), default=len(rows))


def _without_footer(
    reading: Reading, body: str, first_line: int, separator: str, column: int
) -> str:
    end = len(body)
    while end and body[end - 1] in f'\n "{separator}':
        end -= 1
    lines = body[: body.index("\n", end)].rsplit("\n", REACH)
    footer: list[str] = []
    while len(lines) > 1:
        row = delimited.split_rows(lines[-1:], separator)[0]
        # A timestamp that is only damaged stays, to be refused with its line.
        cell = row[column] if column < len(row) else ""
        if is_date(cell) or (cell[:1].isdigit() and sum(map(bool, row)) > 1):
            break
        lines.pop()
        footer += [" ".join(row).strip()] if any(row) else []
    body = "\n".join(lines)
    if footer:
        last = first_line + body.count("\n")
        reading.notes.append(f"The text after line {last} is left out: {listed(footer[::-1])}.")
    return body
