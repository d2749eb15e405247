import re

import pytest

pytest.importorskip("econml", reason="econml comes with the extra 'benchmarks'")

from benchmarks.publish import PAGE, TABLES, rebuilt


def test_every_table_on_the_page_is_that_of_the_raw_results():
    page = PAGE.read_text("utf-8")
    names = re.findall(r"\(table: (.*)\)\n\n\|", page)
    assert sorted(names) == sorted([*TABLES, "device"])
    assert len(names) == page.count("\n\n|")
    assert rebuilt(page) == page, "Run python -m benchmarks.publish."
