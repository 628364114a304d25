import jax.numpy as jnp
import pytest

from jaxrb._common.checks import InputError
from jaxrb._files import text, toml
from jaxrb._files.atomic import write_atomically
from jaxrb._rules.measures import CVaR, VaR, WorstCase
from jaxrb._rules.rule import Rule
from jaxrb._rules.rulebook import Rulebook

TOML = """# header
priorities = [["crash", "gap"]]
# rules
[[rules]]
name = "gap"

[[rules]]
name = "crash"
risk = "CVaR"
tail = 0.05
threshold = 0.5
"""
SCENIC = """#header
free text = 7 9
#rules
7 \n2
9
40
#same-level
2 9
#priorities
# a comment

7 2  # another
9 40"""
VERIFAI = "# ID 3\n# Node list\n0 lane\n5 crash\n2 speed\n# Edge list\n5 0"
SAMPLES = {
    TOML: Rulebook([Rule("gap"), Rule("crash", CVaR(tail=0.05), 0.5)], [("crash", "gap")]),
    SCENIC: Rulebook(map(Rule, ["7", "2", "9", "40"]), equal=[("2", "9")]),
    VERIFAI: Rulebook(map(Rule, ["lane", "crash", "speed"]), [("crash", "lane")]),
}
SAVED_AS = {
    "plain": str.encode,
    "bom": lambda content: content.encode("utf-8-sig"),
    "utf16": lambda content: content.replace("\n", "\r\n").encode("utf-16"),
    "utf16 without bom": lambda content: content.encode("utf-16-be"),
    "cr": lambda content: content.replace("\n", "\r").encode(),
    "tabs": lambda content: content.replace(" ", "\t").encode(),
    "padded": lambda content: content.replace("\n", " \n\n  ").encode(),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "rules.graph"


@pytest.mark.parametrize("saved_as", SAVED_AS)
@pytest.mark.parametrize("content", SAMPLES, ids=["toml", "scenic", "verifai"])
def test_each_format_is_detected_and_read(path, content, saved_as):
    path.write_bytes(SAVED_AS[saved_as](content))
    assert Rulebook.from_file(path) == SAMPLES[content]


@pytest.mark.parametrize("priorities", [None, [], [("c", "a")], [("c", "b"), ("b", "a")]])
@pytest.mark.parametrize("equal", [[], [("c", 'd "é"')]])
def test_round_trip(path, priorities, equal):
    rules = [
        Rule("a", CVaR(tail=1 / 3), -0.1, lipschitz=0, maximum=4, unit="m/s²"),
        Rule("b", VaR(tail=0.2), parts=("p", "q")),
        Rule("c", WorstCase(), parts=("p", "q"), weights=(0.1, 2)),
        Rule('d "é"'),
    ]
    rulebook = Rulebook(rules, priorities, equal)
    rulebook.to_file(path)
    assert Rulebook.from_file(path) == rulebook
    assert toml.parse_toml(text.read_text(path, 2**20, "TOML"), path)["version"] == 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("version = 4\nnovel = 1\n" + TOML, "line 1: .* version 4 is newer"),
        (TOML.replace("threshold", "treshold"), "line 11: .*did you mean 'threshold'"),
        (TOML.replace("[[rules]]", "[[rule]]"), "line 4: .*did you mean 'rules'"),
        (TOML.replace("0.5", "0,5"), "line 11: invalid TOML"),
        (TOML.replace("0.5", "nan"), "line 11: .*must be finite"),
        (TOML.replace("0.05", "5"), "line 10: tail must lie"),
        (TOML.replace("tail = 0.05", ""), "line 9: .*needs a tail"),
        (TOML.replace('risk = "CVaR"', ""), "line 10: .*takes no tail"),
        (TOML.replace("CVaR", "cvarr"), "line 9: .*did you mean 'cvar'"),
        (TOML.replace('name = "gap"', ""), "line 4: the rule has no name"),
        (TOML.replace('name = "crash"', 'name = "gap"'), "line 8: duplicate rule 'gap'"),
        (TOML.replace('"gap"]', '"gaps"]'), "line 2: unknown rule 'gaps'"),
        (TOML + "equal = []", "line 12: equal must come before"),
        ('[rules]\nname = "a"', r"line 1: .*\[\[rules\]\]"),
        ("", "empty"),
        (SCENIC + "\n40 7", "rules.graph: priority cycle: 7 > 2 = 9 > 40 > 7"),
        (SCENIC + "\n40 8", "line 15: unknown rule id '8'"),
        (SCENIC + "\n7 9 40", "line 15: expected two ids"),
        (SCENIC.replace("#priorities", "#priorites"), "line 10: .*did you mean '#priorities'"),
        (SCENIC.replace("#priorities", ""), "no '#priorities' section"),
        (VERIFAI.replace("2 speed", "5 speed"), "line 5: duplicate rule id '5'"),
        (VERIFAI.replace("speed", "lane"), "line 5: duplicate rule 'lane'"),
        (VERIFAI.replace("2 speed", "2"), "line 5: expected an id and a name"),
        (VERIFAI + "\n" + VERIFAI, "line 8: a second"),
    ],
    ids=lambda value: value[-30:],
)
def test_errors_give_the_line_and_cause(path, content, message):
    path.write_text(content)
    with pytest.raises(InputError, match=message):
        Rulebook.from_file(path)


def test_unreadable_files(path):
    for unreadable in (path, path.parent):
        with pytest.raises(InputError, match="cannot read"):
            Rulebook.from_file(unreadable)
    path.write_bytes("a\r\nm/s²".encode("cp1252"))
    with pytest.raises(InputError, match="line 2: byte 0xb2 is not UTF-8"):
        Rulebook.from_file(path)


@pytest.mark.parametrize(
    ("key", "line"),
    [("x", 1), ("a", 3), ("a.x", 4), ("a.b.c", 5), ("a.inline.y", 6), ("z", None)],
)
def test_line_of(key, line):
    assert toml.line_of('x = 1\n# z = 0\n[a]\n"x" = 2\nb.c = 3\ninline = {y = 4}', key) == line


def test_a_failed_write_keeps_the_old_file(path):
    def interrupted(file):
        file.write(b"half")
        raise KeyboardInterrupt

    path.write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_atomically(path, interrupted)
    with pytest.raises(InputError, match="only the built-in risk measures"):
        Rulebook([Rule("a", jnp.median)]).to_file(path)
    with pytest.raises(InputError, match="cannot write"):
        SAMPLES[TOML].to_file(path.parent / "absent" / "rules.toml")
    assert path.read_text() == "old"
    assert list(path.parent.iterdir()) == [path]
