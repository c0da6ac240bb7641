"""The files that `aoi-testbed report` writes."""

import base64
import re
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest
from matplotlib.image import imread

from aoi_testbed import InputError, run
from aoi_testbed.cli.commands.report import command
from tests.support.sweeps import OLDEST_FIRST, cli, contents, policy_file, small

TITLE = "../</title><script>alert(1)</script> {{ 7*7 }}"
NAMES = [r"_$\nonsense{$ 50%", '"><img src=x onerror=alert(1)>', "a--b\x07 " + "long " * 20]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append(text.strip())


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hostile")
    code = f"open({str(folder / 'ran')!r}, 'w').close()\n{OLDEST_FIRST}"
    policies = [{"file": policy_file(folder, code), "name": name} for name in NAMES]
    results = run(small(name=TITLE, policies=policies, slots=200), out=folder / "out", workers=1)
    (folder / "ran").unlink()
    return results


@pytest.fixture(scope="module")
def folder(results):
    (results.directory.parent / "matplotlibrc").write_text("text.usetex: True\nsavefig.bbox: tight")
    done = cli("report", "out", cwd=results.directory.parent)
    assert (done.returncode, done.stderr) == (0, "")
    return results.directory / "report"


def test_the_page_needs_no_other_file(folder):
    page = Page(folder / "index.html")
    links = [value for _, found in page.tags for k, value in found.items() if k in ("src", "href")]
    assert all(link.startswith(("data:", "#")) for link in links)
    images = [found["src"] for tag, found in page.tags if tag == "img"]
    assert len(images) == 4
    for image in images:
        assert ElementTree.fromstring(base64.b64decode(image.partition(",")[2])).tag.endswith("svg")
    for found in (found for _, found in page.tags if "download" in found):
        pdf = (folder / found["download"]).read_bytes()
        assert base64.b64decode(found["href"].partition(",")[2]) == pdf


@pytest.mark.slow
def test_names_stay_text_and_no_policy_file_is_run(folder, results, report):
    page = Page(folder / "index.html")
    assert {TITLE, *map(str.strip, NAMES)} <= set(page.texts)
    assert not [tag for tag, found in page.tags if tag == "script" or "onerror" in found]
    assert set(NAMES[:2]) <= report(results).legend("aoi")
    assert not (results.directory.parent / "ran").exists()
    assert all(re.fullmatch(r"[a-z0-9-]+\.\w+", path.name) for path in folder.glob("[!.]*"))


def test_figures_fit_an_ieee_column(folder):
    pdfs = list(folder.glob("*.pdf"))
    assert len(pdfs) == 4
    for path in pdfs:
        pdf = path.read_bytes()
        assert re.search(rb"/MediaBox \[ 0 0 252 ", pdf)
        assert b"/FontFile2" in pdf
        assert b"/Type3" not in pdf
        assert imread(path.with_suffix(".png")).shape[1] == 2100


@pytest.mark.slow
def test_a_report_replaces_only_a_report(report, tmp_path):
    def write(name, out):
        results = run(small(name=name, policies="mw-e"), out=tmp_path / name, resume=True)
        command([results.directory], out)

    report(run(small(policies="mw-e"), out=tmp_path / "first"))  # from here on, figures are empty
    out = tmp_path / "report"
    write("one", out)
    (out / "mine.pdf").write_text("mine")
    write("two", out)
    assert not list(out.glob("one-*"))
    assert (out / "two-aoi.pdf").exists()
    (out / "one-aoi.pdf").write_text("mine too")
    before = contents(tmp_path / "two") | contents(out)
    with pytest.raises(InputError, match="is not from a report"):
        write("one", out)
    with pytest.raises(InputError, match="files that are not a report"):
        write("one", tmp_path / "two")
    assert contents(tmp_path / "two") | contents(out) == before


def test_a_folder_without_results_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"has no manifest\.json"):
        command([tmp_path / "nothing"])
    assert not list(tmp_path.iterdir())


def test_a_missing_extra_gets_its_command(monkeypatch, results):
    monkeypatch.setitem(sys.modules, "jinja2", None)
    with pytest.raises(
        InputError, match=r"needs jinja2.* -m pip install 'jinja2>=.* 'matplotlib>="
    ):
        command([results.directory])
