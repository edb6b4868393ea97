"""In README.md and docs/, code runs and prints what is shown, links lead somewhere, lines fit."""

import ast
import io
import re
import sys
import textwrap
from collections import Counter
from contextlib import redirect_stdout
from itertools import dropwhile
from pathlib import Path
from types import ModuleType
from urllib.parse import unquote, urlsplit

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))

FENCE = re.compile(r"^ *(`{3,}|~{3,}) *(\w*)[^\n`]*\n(.*?)^ *\1 *$", re.MULTILINE | re.DOTALL)
CODE_SPAN = re.compile(r"(`+).+?\1", re.DOTALL)
INLINE_LINK = re.compile(r"\]\(\s*<?((?:[^\s()>]|\([^\s()]*\))*)>?(?:\s+\"[^\"]*\")?\s*\)")
OTHER_LINK = re.compile(r"^ *\[[^\]^]+\]: +(\S+)|<\w[^>]*\b(?:src|href)=\"([^\"]+)\"", re.MULTILINE)
NAMED_LINK = re.compile(r"\[`((?!glmcore\.)[\w.]+)(?<!\.py)`\]\(([^)#]+\.py)\)")
SHOWN = re.compile(r"\s*```text\n(.*?)^```", re.MULTILINE | re.DOTALL)
OPTIMALITY = re.compile(r"(?<=^Optimality) +\S+", re.MULTILINE)  # rounding, so machines differ
UNBREAKABLE = re.compile(r"\$`.+?`\$|\[[^\]]*\]\([^)]*\)")  # inline math, and links
WIDTH = 100


def run_blocks(page):
    """Run a page's blocks in order, in one module. A traceback shows the page's own lines.

    A ``text`` block straight after one of them must be what it prints.
    """
    text, module = page.read_text(encoding="utf-8"), ModuleType("documentation_page")
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, module.__name__, module)  # for dataclasses and pickle
        for block in FENCE.finditer(text):
            if block[2].lower() in ("python", "py"):
                source = "\n" * text.count("\n", 0, block.start(3)) + textwrap.dedent(block[3])
                with redirect_stdout(io.StringIO()) as printed:
                    exec(compile(source, str(page), "exec"), vars(module))
                if shown := SHOWN.match(text, block.end()):
                    assert OPTIMALITY.sub("", printed.getvalue()) == OPTIMALITY.sub("", shown[1])
    return module


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    """The fragments that GitHub gives a page's headings, and those that it names itself."""
    text, seen = prose(page), Counter()
    found = set(re.findall(r"<a [^>]*\b(?:id|name)=\"([^\"]+)\"", text))
    for heading in re.findall(r"^#{1,6} +(.+?)[ #]*$", text, re.MULTILINE):
        slug = re.sub(r"[^\w\- ]", "", INLINE_LINK.sub("", heading).lower()).replace(" ", "-")
        found.add(f"{slug}-{seen[slug]}" if seen[slug] else slug)
        seen[slug] += 1
    return found


def defines(path, dotted):
    """Whether a Python file defines a name such as ``module.function`` or ``Class.method``."""
    scope = ast.parse(path.read_text(encoding="utf-8"))
    for name in dropwhile(path.with_suffix("").parts.__contains__, dotted.split(".")):
        for node in scope.body:
            targets = getattr(node, "targets", [getattr(node, "target", None)])
            if name in (getattr(node, "name", None), *(getattr(t, "id", None) for t in targets)):
                scope = node
                break
        else:
            return False
    return True


def fault_of(link, page, root):
    """What is wrong with a link, if anything. Links to other sites are not fetched."""
    parts = urlsplit(link)
    if parts.scheme or parts.netloc:
        return None if parts.scheme in ("http", "https", "mailto") else "is not a web address"
    base = root if parts.path.startswith("/") else page.parent
    target = (base / unquote(parts.path).lstrip("/")).resolve() if parts.path else page
    if not link or not target.exists() or not target.is_relative_to(root):
        return "is not in the repository"
    if not parts.fragment:
        return None
    target = target / "README.md" if target.is_dir() else target
    if target.suffix == ".md" and target.exists():
        return None if unquote(parts.fragment) in anchors(target) else "has no such heading"
    lines = re.fullmatch(r"(?:L\d+-)?L(\d+)", parts.fragment)
    if lines and target.exists() and int(lines[1]) <= len(target.read_bytes().splitlines()):
        return None
    return "has no such line"


def broken_links(page, root=ROOT):
    text = prose(page)
    plain = CODE_SPAN.sub("code", text)
    links = INLINE_LINK.findall(plain) + [a or b for a, b in OTHER_LINK.findall(plain)]
    faults = [
        f"{link} {fault}" for link in links if (fault := fault_of(link, page, root.resolve()))
    ]
    for name, file in NAMED_LINK.findall(text):
        if (page.parent / file).is_file() and not defines(page.parent / file, name):
            faults.append(f"{file} does not define {name}")
    return faults


def badly_wrapped(page):
    """Lines of prose that are too long although they could be broken, or that break inline math."""

    def is_long(line):
        words = UNBREAKABLE.sub("word", line.strip().removeprefix("- ")).split()
        return len(line) > WIDTH and len(words) > 1 and not line.startswith("|")

    lines = prose(page).splitlines()
    return [line for line in lines if is_long(line) or line.count("$`") != line.count("`$")]


@every_page
def test_code_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    try:
        run_blocks(page)
    finally:
        if "matplotlib.pyplot" in sys.modules:
            sys.modules["matplotlib.pyplot"].close("all")


@every_page
def test_links_lead_somewhere(page):
    assert not broken_links(page)


@every_page
def test_fences_close_and_github_renders_the_math(page):
    assert not re.search(r"^ *```", prose(page), re.MULTILINE), "a code fence is not closed"
    assert "\\operatorname" not in page.read_text(encoding="utf-8"), (
        "GitHub refuses it: use \\mathrm"
    )


@every_page
def test_prose_is_wrapped(page):
    assert not badly_wrapped(page)


@pytest.mark.parametrize(
    ("text", "faults"),
    [
        ("word " * 19 + "words", 0),
        ("word " * 20 + "a", 1),
        ("| " + "word " * 30 + "|\n```math\n" + "x + " * 30 + "\n```", 0),
        (f"- [two words]({'a' * 100}).", 0),
        (f"See [this]({'a' * 100}).", 1),
        ("So $`a +\nb`$ is broken, and $`a + b`$ is not.", 2),
    ],
)
def test_bad_wrapping_is_caught(tmp_path, text, faults):
    (tmp_path / "page.md").write_text(text + "\n")
    assert len(badly_wrapped(tmp_path / "page.md")) == faults


def test_wrong_output_is_caught(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nprint(1 + 1)\n```\n\n```text\n3\n```\n")
    with pytest.raises(AssertionError):
        run_blocks(page)


def test_the_readme_leads_to_every_guide_and_reference():
    linked = {ROOT / link.partition("#")[0] for link in INLINE_LINK.findall(prose(PAGES[0]))}
    assert not [
        page for page in PAGES[1:] if page.parent.name != "derivations" and page not in linked
    ]


def test_a_failing_block_is_caught_on_its_own_line(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "```python\nx = 0\n```\n```sh\nls -l\n```\n- item\n  ```python\n  1 / x\n  ```\n"
    )
    with pytest.raises(ZeroDivisionError) as caught:
        run_blocks(page)
    assert caught.traceback[-1].lineno + 1 == 9


@pytest.mark.parametrize(
    ("text", "faults"),
    [
        ("[a](#a-fit--more) [b](#again-1) [c](code.py#L2) [`A.f`](code.py) [d](https://a.org)", 0),
        ("`x[0](gone.md)`\n```\n[a](gone.md)\n```\n[`code.py`](code.py) [`code.A`](code.py)", 0),
        ("[a](gone.md) ![b](gone.png) [two\nlines](gone.md) [c]() [d](..)", 5),
        ("[a](#gone) [b](page.md#again-2) [c](code.py#L3) [`A.g`](code.py)", 4),
        ('<img src="gone.png">\n\n[a]: gone.md', 2),
    ],
)
def test_a_broken_link_is_caught(tmp_path, text, faults):
    (tmp_path / "code.py").write_text("class A:\n    def f(self): ...\n")
    (tmp_path / "page.md").write_text(f"# A `fit` & more\n## Again\n## Again\n{text}\n")
    assert len(broken_links(tmp_path / "page.md", tmp_path)) == faults
