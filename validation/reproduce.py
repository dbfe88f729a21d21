"""Recomputes the three papers' tables and figures, at their own sample sizes, and the outside cases.

Usage: reproduce.py FOLDER [--update-docs]
"""

import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
sys.path.insert(
    0, str(ROOT / "tests" / "support")
)  # The reference values and the outside cases are the tests' own.
MARK = "<!-- The rest of this page is written by validation/reproduce.py --update-docs. -->"

if __name__ == "__main__":
    import outside_cases
    import petri_net_papers
    import shock_paper

    folder, parts = Path(sys.argv[1]), []
    folder.mkdir(parents=True, exist_ok=True)
    for module in (petri_net_papers, shock_paper, outside_cases):
        for part in module.reproduce(folder):
            print(part, end="\n\n", flush=True)
            parts.append(part)
    tables = "\n\n".join(parts) + "\n"
    (folder / "tables.md").write_text(tables, "utf-8")
    if "--update-docs" in sys.argv:
        page = ROOT / "docs" / "validation.md"
        page.write_text(f"{page.read_text('utf-8').split(MARK)[0]}{MARK}\n\n{tables}", "utf-8")
    print(f"The tables and figures are in {folder}")
