"""The benchmark starts, runs every row and writes its page. Its figures are not judged here."""

import shutil
import subprocess
import xml.etree.ElementTree

import pytest

from harness import ROOT


@pytest.mark.unsanitized
def test_a_quick_run_fills_the_page_and_the_chart(tmp_path):
    page = tmp_path / "performance.md"
    shutil.copy(ROOT / "docs" / "performance.md", page)
    result = subprocess.run([ROOT / "tests" / "bench" / "run", "--quick", "--write", page],
                            capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    sections = result.stdout.strip().split("\n\n")
    assert len(sections) == 4
    assert all(section in page.read_text() for section in sections)
    assert len(xml.etree.ElementTree.parse(page.with_suffix(".svg")).findall("{*}rect")) > 10
