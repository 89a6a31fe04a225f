"""A script that turns the workbook on its standard input into pickled sheets on its standard output.

Calamine lays out every sheet in full before its size can be asked, and aborts if memory runs out. So it has a
process of its own, which one stray cell or a damaged file can end without harm.
"""

import contextlib
import io
import pickle
import sys

MOST_MEMORY = 2_000_000_000


def main(most_cells: int, most_columns: int) -> None:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    if sys.platform != "win32":
        import resource

        with contextlib.suppress(ValueError, OSError):  # the limit is lower already
            resource.setrlimit(resource.RLIMIT_AS, (MOST_MEMORY, MOST_MEMORY))
    book = CalamineWorkbook.from_filelike(io.BytesIO(sys.stdin.buffer.read()))
    sheets = {}
    for about in (x for x in book.sheets_metadata if x.typ == SheetTypeEnum.WorkSheet):
        sheet = book.get_sheet_by_name(about.name)
        rows, columns = (x + 1 for x in sheet.end or (0, 0))
        fits = rows * columns <= most_cells and columns <= most_columns
        values = sheet.to_python(skip_empty_area=False) if fits else None
        sheets[about.name] = (about.visible == SheetVisibleEnum.Visible, values)
    pickle.dump(sheets, sys.stdout.buffer)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
