"""The manual, held against the files that it links to, the real settings and the reason ids."""

import ast
import re
import tomllib
from urllib.parse import unquote

import pytest
from click.testing import CliRunner

from edo_gateway.cli import main
from edo_gateway.config.problems import validated
from edo_gateway.features.policy.rules import load_rules
from edo_gateway.server.loading import load_settings
from edo_gateway.server.settings import Settings
from tests.support.gateway import settings_from
from tests.support.programs import ROOT

PAGES = {
    path: path.read_text()
    for path in [
        *(ROOT / name for name in ("README.md", "CONTRIBUTING.md", "SECURITY.md")),
        ROOT / "bench/README.md",
        *sorted(ROOT.glob("docs/*.md")),
    ]
}
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def prose(text):
    return re.sub(r"(?ms)^```.*?^```", "", text)


def anchors(text):
    headings = re.findall(r"(?m)^#+ (.*)", prose(text))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def resolves(page, link):
    name, _, anchor = unquote(link).partition("#")
    target = (page.parent / name).resolve() if name else page
    return target.exists() and (not anchor or anchor in anchors(target.read_text()))


@each_page
def test_relative_links_resolve(page):
    links = re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(PAGES[page]))
    assert [link for link in links if not resolves(page, link)] == []


def test_the_readme_links_to_every_page():
    readme = PAGES[ROOT / "README.md"]
    pages = [p.name for p in ROOT.glob("docs/*") if p.suffix != ".svg"]
    assert [name for name in pages if f"(docs/{name})" not in readme] == []


def test_the_manual_stays_short():
    """As `cat docs/*.md | wc -w` counts. To add to it, cut what only a maintainer needs."""
    assert sum(len(PAGES[page].split()) for page in ROOT.glob("docs/*.md")) <= 30_800


@pytest.mark.parametrize(
    "name", ["authorization", "sign-in", "api-keys", "authzen", "bearer", "oauth", "mcp"]
)
def test_a_page_opens_with_settings_that_need_nothing_more(name, tmp_path):
    first, *others = re.findall(r"(?ms)^```toml\n(.*?)^```", PAGES[ROOT / f"docs/{name}.md"])
    (tmp_path / "config").symlink_to(ROOT / "config")
    (tmp_path / "gateway.toml").write_text(first)
    (tmp_path / "rules.toml").write_text("".join(each for each in others if "[[rules]]" in each))
    checked = CliRunner().invoke(
        main, ["check", "--offline", "--config", f"{tmp_path}/gateway.toml"]
    )
    assert checked.exit_code == 0, checked.output


@pytest.mark.parametrize("name", ["sign-in", "api-keys"])
def test_each_later_example_can_be_added_to_the_first(name, tmp_path):
    examples = re.findall(r"(?ms)^```toml\n(.*?)^```", PAGES[ROOT / f"docs/{name}.md"])
    first, *others = map(tomllib.loads, examples)
    for other in others:
        routes = first["routes"] + other.get("routes", [])
        assert settings_from(first | other | {"routes": routes}, tmp_path).routes


def toml_examples():
    """Fenced as TOML, or written to a .toml file by a shell example."""
    pattern = r"(?ms)^```toml\n(.*?)^```|\.toml <<'END'\n(.*?)^END"
    for page, text in PAGES.items():
        for found in re.finditer(pattern, text):
            line = text.count("\n", 0, found.start()) + 1
            yield pytest.param(found[1] or found[2], id=f"{page.name}:{line}")


def completed(fragment):
    """Adds what any page may take for granted: an address, a secret, and what its routes name."""
    routes = fragment.get("routes", [])
    names = {name for route in routes for name in route.get("providers", [])} or {"main"}
    given = {
        "public_url": "https://app.example.org",
        "secrets": ["s" * 32],
        "providers": [
            {"name": name, "issuer": f"https://{name}.example.org", "client_id": "gateway"}
            for name in names
        ],
    }
    if "secrets_file" in fragment:
        del given["secrets"]
    if any("database" in route.get("auth", []) for route in routes):
        given["database"] = {"secret_key": "k" * 32}
    return given | fragment


@pytest.mark.parametrize("example", list(toml_examples()))
def test_toml_examples_load(example, tmp_path):
    fragment = tomllib.loads(example)
    if "rules" in fragment:
        (tmp_path / "rules.toml").write_text(example)
        assert len(load_rules(tmp_path / "rules.toml")) == len(fragment["rules"])
        return
    for name in re.findall(r'(?m)^\w+_file = "(.*?)"', example):
        (tmp_path / name).write_text("f" * 32)
    settings = validated(Settings, completed(fragment), tmp_path, lambda _: "the example")
    assert settings.model_fields_set >= {name.removesuffix("_file") for name in fragment}


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("config/**/gateway.toml")), ids=lambda path: path.parent.name
)
def test_example_files_load(path):
    assert load_settings(path, {}).routes


REASON = r"[a-z]+(?:_[a-z]+)+"
SOURCE = [
    node
    for path in ROOT.glob("edo_gateway/**/*.py")
    if path.parent.name != "demo"
    for node in ast.walk(ast.parse(path.read_text()))
]
REFUSES = re.compile(
    r"Refusal|SignInRequired|InvalidToken|bad_token|oauth_refusal|invalid_\w+|super\(\).__init__"
)
NEVER_SHOWN = {"renewal_due", "key_already_issued"}
JWT_PREFIX = re.compile("^(?:id_token|logout_token|userinfo|token)(?=_)")


def words_in(nodes):
    texts = (node.value for node in nodes if isinstance(node, ast.Constant))
    return {text for text in texts if isinstance(text, str) and re.fullmatch(r"[a-z_]+", text)}


def test_reasons_in_the_source_are_in_the_manual():
    """It sees a reason that is written out in the call that refuses, as nearly all are."""
    raised, jwt_faults = set(), set()
    for call in (node for node in SOURCE if isinstance(node, ast.Call)):
        name = ast.unparse(call.func)
        if REFUSES.fullmatch(name):
            raised |= words_in(call.args)
        elif name.endswith(".fault"):
            jwt_faults |= {f"_{suffix}" for suffix in words_in(call.args[:1])}
    documented = set(re.findall(r"`(\w+)`", "".join(PAGES.values())))
    assert len(raised) > 100
    assert raised - documented - NEVER_SHOWN == set()
    assert jwt_faults - {JWT_PREFIX.sub("", word) for word in documented} == set()


def test_reasons_in_the_manual_are_in_the_source():
    cells = re.findall(r"(?m)^\| (?:[45]\d\d|The same)[^|]*\|([^|]*)", "".join(PAGES.values()))
    listed = set(re.findall(f"`({REASON})`", "".join(cells)))
    words = words_in(SOURCE)
    assert len(listed) > 100
    assert {r for r in listed - words if JWT_PREFIX.sub("", r)[1:] not in words} == set()
