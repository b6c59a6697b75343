"""This module writes the items: CSV and LaTeX for a table, PDF and PNG for a figure, and one page for them all."""

import base64
import csv
import io
import re
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

from sgc.errors import InputError, writing
from sgc.files.stored import parse_stored, write_file, write_stored
from sgc.messages import Setting
from sgc.reporting.charts import Chart
from sgc.reporting.report import Section, page_of
from sgc.reporting.text_table import TextTable
from sgc.reproduction.items import Item
from sgc.results import ReproducedItem, Reproduction

FORMAT = 1
PAGE = "index.html"
_INDEX = "reproduction.json"
_SUFFIXES = ("csv", "tex", "pdf", "png")
_IN_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "-": "-{}"}
_IN_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}"}


class Writer:
    def __init__(self, folder: Path, names: Iterable[str]) -> None:
        """A folder may be used again, but a file that sgc did not write is never replaced."""
        self.folder = folder
        self._sections: list[Section] = []
        if any(path.is_file() for path in (folder, *folder.parents)):
            raise InputError(Setting("out") + f" {folder} is a file, or below one", remedy="give a folder")
        index = folder / _INDEX
        content = index.read_bytes() if index.is_file() else b""
        if parse_stored(content, index, dict[str, object], FORMAT, "items") is None:
            for name in (_INDEX, PAGE, *(f"{name}.{suffix}" for name in names for suffix in _SUFFIXES)):
                if (folder / name).exists():
                    raise InputError(
                        f"{folder / name} exists, and sgc did not write it", remedy="choose another " + Setting("out")
                    )

    def begin(self) -> None:
        with writing(self.folder, "choose another " + Setting("out")):
            write_stored(self.folder / _INDEX, {"items": []}, FORMAT)

    def add(self, name: str, title: str, item: Item) -> ReproducedItem:
        heading = f"{name.replace('-', ' ').capitalize()}: {title} ({item.status})"
        section = Section(heading, notes=item.notes)
        files = {}
        if item.rows:
            files = {"csv": _as_csv([item.header, *item.rows]), "tex": _as_latex(item.header, item.rows)}
            section.tables.append(TextTable("", item.header, item.rows))
        if item.figure:
            item.figure.suptitle(f"{title} ({item.status})", fontsize=11)
            files = {suffix: _saved(item, suffix) for suffix in ("pdf", "png")}
            section.charts.append(Chart("", "", base64.b64encode(files["png"]).decode(), wide=True))
        for suffix, content in files.items():
            write_file(self.folder / f"{name}.{suffix}", content)
        self._sections.append(section)
        return ReproducedItem(
            name=name,
            title=title,
            status=item.status,
            files=[f"{name}.{suffix}" for suffix in files],
            notes=list(item.notes),
            header=list(item.header),
            rows=list(map(list, item.rows)),
        )

    def finish(self, result: Reproduction, overview: TextTable) -> None:
        first = Section("The paper's results, reproduced", [overview], notes=result.notes)
        write_file(self.folder / PAGE, page_of([first, *self._sections]).encode("utf-8", "replace"))
        write_stored(self.folder / _INDEX, result.to_dict(), FORMAT)


def _saved(item: Item, suffix: str) -> bytes:
    assert item.figure is not None
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # The font may lack the script of a file's name.
        item.figure.savefig(content, format=suffix, dpi=150)
    return content.getvalue()


def _as_csv(rows: Iterable[Sequence[str]]) -> bytes:
    """A spreadsheet would take a name that begins like a formula for one."""
    text = io.StringIO()
    csv.writer(text).writerows([re.sub(r"^(?=[=+@-])", "'", cell) for cell in row] for row in rows)
    return text.getvalue().encode("utf-8", "replace")


def _as_latex(header: Sequence[str], rows: Sequence[Sequence[str]]) -> bytes:
    """The table needs no package. Each word of a heading gets a line, which keeps the table narrow."""

    def line(cells: Iterable[str]) -> str:
        return " & ".join(cells) + r" \\"

    headings = (r"\shortstack{" + r"\\".join(map(_escaped, re.split(r"(?<!,) ", name))) + "}" for name in header)
    columns = "".join("r" if re.fullmatch(r"[\d.]*", cell) else "l" for cell in rows[0])
    body = [line(map(_escaped, row)) for row in rows]
    lines = [
        rf"\begin{{tabular}}{{{columns}}}",
        r"\hline",
        line(headings),
        r"\hline",
        *body,
        r"\hline",
        r"\end{tabular}",
    ]
    return "\n".join([*lines, ""]).encode("utf-8", "replace")


def _escaped(text: str) -> str:
    return re.sub(r"[\\~^<>|\[*&%$#_{}]|-(?=-)", lambda found: _IN_LATEX.get(found[0], "\\" + found[0]), text)
