"""Priority graphs in the grammars of ScenicRules and VerifAI; the edge `a b` puts a above b."""

import difflib
import re

from jaxrb._common.checks import MAX_RULES, InputError, one_of
from jaxrb._files.characters import BYTE_A0, POSSIBLE_SPACE, plain_spaces
from jaxrb._files.text import FilePath, error_at, refuse_undecoded, undecoded_error
from jaxrb._rules.preorder import NameLists
from jaxrb._rules.rule import Rule

Section = list[tuple[int, list[str]]]  # The number and the words of each line.

# The headings of each grammar: free text, rules, edges, and groups of equal rank if it has them.
_SCENIC_RULES = ("header", "rules", "priorities", "same-level")
_VERIFAI = ("id", "node list", "edge list")
# In the DOS code pages 0xA0 is a letter, with which a name may start or end.
_A0_BESIDE_A_NAME = re.compile(rf"(?<![^\s,]){BYTE_A0}+[^\W\d]|(?<=[^\W\d]){BYTE_A0}+(?![^\s,])")


def matches(text: str) -> bool:
    """Whether the text has a heading of either grammar."""
    return not _headings(text).isdisjoint(_SCENIC_RULES + _VERIFAI)


def parse(text: str, path: FilePath) -> tuple[list[Rule], NameLists, NameLists]:
    """The rules, the priorities and the groups of equal rank."""
    grammar = _SCENIC_RULES if _headings(text).isdisjoint(_VERIFAI[1:]) else _VERIFAI
    sections = _sections(text, path, grammar)
    _, nodes, edges, *_ = grammar
    for heading in (nodes, edges):
        if heading not in sections:
            raise error_at(path, None, f"the priority graph has no '#{heading}' section")
    names = _names_by_id(sections[nodes], path, named=grammar is _VERIFAI)
    for line, words in sections[edges]:
        if len(words) != 2:
            raise error_at(path, line, f"expected two ids, higher first, got {' '.join(words)!r}")
    return (
        [Rule(name) for name in names.values()],
        _name_lists(sections[edges], names, path),
        _name_lists(sections.get("same-level", []), names, path),
    )


def _heading(content: str) -> str | None:
    """What follows a line's leading #, spelled as the grammars' headings are."""
    content = plain_spaces(content)
    if not content.lstrip().startswith("#"):
        return None
    words = " ".join(content.strip().lstrip("#").partition("#")[0].lower().split()).rstrip(":")
    return "id" if re.fullmatch(r"id \d+", words) else re.sub("same[ _]", "same-", words)


def _headings(text: str) -> set[str | None]:
    return set(map(_heading, text.split("\n")))


def _sections(text: str, path: FilePath, grammar: tuple[str, ...]) -> dict[str, Section]:
    absent = set(grammar[1:]) - _headings(text)
    sections: dict[str, Section] = {}
    current: Section | None = None
    for line, content in enumerate(text.split("\n"), start=1):
        heading = _heading(content)
        if heading is None:
            if words := _words(content.partition("#")[0], path, line):
                if current is None:
                    raise error_at(path, line, f"{content.strip()!r} comes before any heading")
                current.append((line, words))
        elif heading in sections:
            raise error_at(path, line, f"a second {content.strip()!r} section")
        elif heading in grammar:
            current = sections[heading] = []
        elif (found := POSSIBLE_SPACE.search(content)) and (
            _heading(POSSIBLE_SPACE.sub(" ", content)) in grammar
        ):
            raise undecoded_error(path, line, content, found.start(), "it could hide a heading")
        elif nearest := difflib.get_close_matches(heading, absent, n=1, cutoff=0.8):
            # Taken for a comment, it would hand its lines to the section before it.
            problem = f"unknown heading {content.strip()!r}; did you mean '#{nearest[0]}'?"
            raise error_at(path, line, problem)
    return sections


def _words(content: str, path: FilePath, line: int) -> list[str]:
    if found := _A0_BESIDE_A_NAME.search(content):
        position = content.index(BYTE_A0, found.start())
        raise undecoded_error(path, line, content, position, "it could be a space or a letter")
    content = plain_spaces(content)
    refuse_undecoded(path, line, content)
    return content.replace(",", " ").split()


def _names_by_id(section: Section, path: FilePath, *, named: bool) -> dict[str, str]:
    names: dict[str, str] = {}
    for line, words in section:
        if len(words) != (2 if named else 1):
            expected = "an id and a name" if named else "one id"
            raise error_at(path, line, f"expected {expected}, got {' '.join(words)!r}")
        if words[-1] in names.values():
            raise error_at(path, line, f"duplicate rule {words[-1]!r}")
        if words[0] in names:
            raise error_at(path, line, f"duplicate rule id {words[0]!r}")
        if len(names) == MAX_RULES:
            raise error_at(path, line, f"too many rules; the limit is {MAX_RULES:,}")
        names[words[0]] = words[-1]
    return names


def _name_lists(section: Section, names: dict[str, str], path: FilePath) -> NameLists:
    lists = []
    for line, words in section:
        try:
            lists.append(tuple(names[one_of("rule id", word, names)] for word in words))
        except InputError as error:
            raise error_at(path, line, error) from None
    return lists
