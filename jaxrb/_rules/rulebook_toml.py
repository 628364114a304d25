"""The TOML form of a rulebook."""

import contextlib
import dataclasses
import re
from collections.abc import Iterator, Sequence
from typing import Any

import tomli_w

from jaxrb._common.checks import (
    MAX_RULEBOOK_BYTES,
    MAX_RULES,
    InputError,
    one_of,
    whole_number,
    within_limit,
)
from jaxrb._files.atomic import write_atomically
from jaxrb._files.characters import plain_spaces
from jaxrb._files.text import FilePath, error_at
from jaxrb._files.toml import line_of, parse_toml
from jaxrb._rules.measures import CVaR, Mean, RiskMeasure, TailMeasure, VaR, WorstCase
from jaxrb._rules.preorder import NameLists, name_lists
from jaxrb._rules.rule import Rule

# The version that added each key. A file gets the lowest that it needs, so older releases read it.
_SINCE = {"slack": 2, "error": 3, "error_is_estimated": 3}
VERSION = max(_SINCE.values())

_MEASURES: dict[str, type] = {"mean": Mean, "worst_case": WorstCase, "var": VaR, "cvar": CVaR}
_TOP_KEYS = ("version", "priorities", "equal", "rules")
_PLAIN_FIELDS = ("threshold", "lipschitz", "maximum", "unit", "parts", "weights", *_SINCE)
_RULE_KEYS = ("name", "risk", "tail", *_PLAIN_FIELDS)


def matches(text: str) -> bool:
    """Whether the text lists rules the TOML way."""
    listing = r"^[ \t]*(\[\[?[ \t]*rules?[ \t]*\]|rules[ \t]*=)"
    return re.search(listing, plain_spaces(text), re.M) is not None


def parse(text: str, path: FilePath) -> tuple[list[Rule], NameLists | None, NameLists]:
    """The rules, the priorities and the groups of equal rank."""
    return _Parser(text, path).rulebook()


def write(
    path: FilePath, rules: Sequence[Rule], priorities: NameLists | None, equal: NameLists
) -> None:
    """Write what `parse` reads back, leaving out defaults."""
    needed = (since for key, since in _SINCE.items() for rule in rules if getattr(rule, key))
    top: dict[str, object] = {"version": max(needed, default=1)}
    if priorities is not None:
        top["priorities"] = priorities
    if equal:
        top["equal"] = equal
    # Rule by rule, because tomli_w would put short rules in inline tables, which are hard to edit.
    tables = (f"\n[[rules]]\n{tomli_w.dumps(_table_of(rule))}" for rule in rules)
    content = (tomli_w.dumps(top) + "".join(tables)).encode()
    within_limit(f"as {path}, this rulebook", len(content), MAX_RULEBOOK_BYTES, "a rulebook")
    write_atomically(path, lambda file: file.write(content))


def _table_of(rule: Rule) -> dict[str, object]:
    measure = next((name for name, kind in _MEASURES.items() if type(rule.risk) is kind), None)
    if measure is None:
        raise InputError(
            f"cannot write rule {rule.name!r}: a file holds only the built-in risk measures, "
            f"not {rule.risk!r}; attach it with with_rule after reading"
        )
    table: dict[str, object] = {"name": rule.name, "risk": measure}
    if isinstance(rule.risk, TailMeasure):
        table["tail"] = rule.risk.tail
    default = Rule(rule.name)
    changed = (key for key in _PLAIN_FIELDS if getattr(rule, key) != getattr(default, key))
    return table | {key: getattr(rule, key) for key in changed}


@dataclasses.dataclass(frozen=True)
class _Parser:
    text: str
    path: FilePath

    @contextlib.contextmanager
    def at(self, key: str) -> Iterator[None]:
        """Adds the file and the line of `key` to errors."""
        try:
            yield
        except InputError as error:
            raise error_at(self.path, line_of(self.text, key), error) from None

    def rulebook(self) -> tuple[list[Rule], NameLists | None, NameLists]:
        document = parse_toml(self.text, self.path)
        # First, because a newer format may have keys that are unknown here.
        with self.at("version"):
            version = whole_number("version", document.get("version", 1), minimum=1)
            if version > VERSION:
                raise InputError(
                    f"rulebook format version {version} is newer than version {VERSION}, "
                    "which this jaxrb reads; upgrade jaxrb"
                )
        for key in document:
            with self.at(key):
                one_of("key", key, _TOP_KEYS)
        rules = self.rules(document.get("rules", []))
        lists = {}
        for key in ("priorities", "equal"):
            if key in document:
                with self.at(key):
                    lists[key] = name_lists(key, document[key], rules)
        return list(rules.values()), lists.get("priorities"), lists.get("equal", [])

    def rules(self, tables: object) -> dict[str, Rule]:
        with self.at("rules"):
            if not isinstance(tables, list) or not all(isinstance(t, dict) for t in tables):
                raise InputError("each rule must be a table under its own [[rules]] heading")
            if len(tables) > MAX_RULES:
                raise InputError(f"too many rules: {len(tables):,}, and the limit is {MAX_RULES:,}")
        rules: dict[str, Rule] = {}
        for index, table in enumerate(tables):
            rule = self.rule(f"rules.{index}", table)
            with self.at(f"rules.{index}.name"):
                if rules.setdefault(rule.name, rule) is not rule:
                    raise InputError(f"duplicate rule {rule.name!r}")
        return rules

    def rule(self, where: str, table: dict[str, Any]) -> Rule:
        for key in table:
            with self.at(f"{where}.{key}"):
                if key in _TOP_KEYS:
                    raise InputError(f"{key} must come before the first [[rules]] heading")
                one_of("key", key, _RULE_KEYS)
        with self.at(f"{where}.name"):
            if "name" not in table:
                raise InputError("the rule has no name")
            rule = Rule(table["name"])
        # One field at a time, so that an error gets the line of its own key.
        for key in _PLAIN_FIELDS:
            if key in table:
                with self.at(f"{where}.{key}"):
                    rule = dataclasses.replace(rule, **{key: table[key]})
        return dataclasses.replace(rule, risk=self.measure(where, table))

    def measure(self, where: str, table: dict[str, object]) -> RiskMeasure:
        with self.at(f"{where}.risk"):
            spelled = str(table.get("risk", "mean")).strip().lower()
            name = one_of("risk measure", re.sub("worst.?case", "worst_case", spelled), _MEASURES)
            takes_tail = issubclass(_MEASURES[name], TailMeasure)
            if takes_tail and "tail" not in table:
                raise InputError(f"risk {name!r} needs a tail, such as tail = 0.05")
        with self.at(f"{where}.tail"):
            if "tail" in table and not takes_tail:
                raise InputError(f'risk {name!r} takes no tail; set risk = "cvar" or "var"')
            return _MEASURES[name](table["tail"]) if takes_tail else _MEASURES[name]()
