"""A plan in the terminal."""

from kermack.control.plan import Plan
from kermack.views.terminal.console import bullets, heading, say, table
from kermack.views.text.plan import Table, plan_summary, plan_tables


def print_table(cells: Table) -> None:
    heading(cells.title)
    table(cells.headers, cells.rows)
    if cells.remark:
        say(cells.remark)


def print_plan(plan: Plan) -> None:
    say(plan.model.title, "bold")
    say(" ".join(plan_summary(plan)))
    for cells in plan_tables(plan):
        print_table(cells)
    bullets("Notes", plan.notes)
