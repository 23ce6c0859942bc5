"""Runs every snippet of the manual, page by page, each page in a folder of its own."""

import logging
import re
import shlex
from pathlib import Path

import pytest
from support import ROOT, command, snippets, workflow_tables

import cem_pipeline as cem

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda page: page.name)
@pytest.mark.slow
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    try:
        for language, code in snippets(page):
            if language == "python":
                exec(compile(code, str(page), "exec"), namespace)
            elif language == "toml":
                Path(code.partition("\n")[0].removeprefix("# ")).write_text(code)
            elif code.startswith("cem "):
                for line in code.splitlines():
                    outcome = command(*shlex.split(line, comments=True)[1:])
                    assert outcome.exit_code == 0, outcome.stderr
            elif language != "text" and not language.startswith("{"):
                assert (page.name, language) == ("README.md", "sh"), "only test_install.py runs other commands"
    finally:
        logging.getLogger("cem_pipeline").setLevel(logging.NOTSET)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, heading in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        if heading:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


def test_every_key_and_public_name_is_documented():
    manual = " ".join(page.read_text() for page in PAGES)
    internal = {"value", "values", "axes", "__version__"}
    for name in ({key for table in workflow_tables() for key in table.model_fields} | set(cem.__all__)) - internal:
        assert re.search(rf"`[^`\n]*\b{name}\b[^`\n]*`", manual), name
