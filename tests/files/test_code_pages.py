"""Legacy code pages and no-break spaces, in every text format."""

import pytest

import jaxrb as rb
from jaxrb._files.policies import read_policies
from jaxrb.driving import MergeConfig
from tests.files.test_rulebook_files import SAMPLES, SCENIC, TOML, VERIFAI

POLICIES = [[1.5, -2.0], [30.0, 0.25]]
NOTES = [
    ("cp1252", "spät…café"),
    ("cp1251", "Копия"),
    ("cp866", "Анна"),
    ("cp850", "Málaga"),
    ("mac_roman", "†été"),
    ("shift_jis", "あ表ポソ"),  # Their second bytes are 0xA0, a backslash and a bar.
    ("gb18030", "变道ß"),
    ("big5", "許功會"),
    ("cp949", "차선똠"),
]
SPACES = [("\u00a0", "utf-8"), ("\u202f", "utf-8"), ("\u2007", "utf-16"), ("\u00a0", "cp1252")]


@pytest.fixture
def saved(tmp_path):
    def saved(content, encoding):
        (tmp_path / "file").write_bytes(content.encode(encoding))
        return tmp_path / "file"

    return saved


def read(path):
    return read_policies(path, ("x2", "y2")).tolist()


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize(("encoding", "note"), NOTES)
def test_other_columns_may_be_in_any_code_page(saved, encoding, note, separator):
    content = f'{note}\r\n{note},x2,b,y2\r\n{note},1.5,"{note},",-2\r\n# {note}\r\n,30,{note},0.25'
    assert read(saved(content.replace(",", separator), encoding)) == POLICIES


@pytest.mark.parametrize(
    "content",
    [
        "x2|y2|n\n1.5|-2|é\n30|0.25|éa",
        'n|x2|y2\n"é"|1.5|-2\néa|30|0.25',
        "n x2 y2\né 1.5 -2\nÿ 30 0.25",
    ],
)
def test_bars_and_spaces_separate_where_there_is_no_doubt(saved, content):
    assert read(saved(content, "cp1252")) == POLICIES


@pytest.mark.parametrize(
    ("content", "encoding", "message"),
    [
        ("x2;y2\n1;2°", "cp1252", r"line 2: y2 .* '2\\xb0'.*save the file as UTF-8"),
        ("x2;y2\n\u20131;2", "cp1252", r"line 2: x2 .* '\\x961'"),
        ("x2;y2\n1あ;2", "shift_jis", r"line 2: x2 .* '1\\x82\\xa0'"),
        ("\u04452;y2\n1;2", "cp1251", r"line 1: '\\xf52;y2' .* lacks x2.*UTF-8"),
        # Split at every bar, this row would give 7 and 1.
        ("n|x2|y2|z\nポ7|1|2|", "shift_jis", "line 2: byte 0x83 .* half of a character"),
        ("ポ|x2|y2\n7|1|2|3", "shift_jis", "line 1: byte 0x83 .* half of a character"),
        ("n x2 y2\nMá7 1", "cp850", "line 2: byte 0xa0 .* a separator or a letter"),
        ("# y2\u00a0,x2\u00a0\n1,2", "cp850", "line 1: byte 0xff .* a column's name"),
        ("x2\u3000,x2,y2\n1,2,3", "shift_jis", "line 1: byte 0x81 .* a column's name"),
        ("n,x2,y2\nが,1,2", "iso2022_jp", "ISO-2022"),
        ("ï»¿n,x2,y2\né,1,2", "cp1252", "line 2: byte 0xe9 is not UTF-8"),
    ],
)
def test_bytes_that_could_change_the_policies_are_refused(saved, content, encoding, message):
    with pytest.raises(rb.InputError, match=message):
        read(saved(content, encoding))


@pytest.mark.parametrize(("space", "encoding"), SPACES)
@pytest.mark.parametrize(
    "content",
    [
        '~x2~,~"y2"\n~1.5~,~"-2"\n~\n~#~note\n30,~0.25~',
        "~\n1.5~-2\n30~~0.25~# 1~234",
        "x2~y2\n1.5~-2\n30~0.25",
        "~#~y2,~x2\n-2,1.5\n0.25,30",
    ],
)
def test_no_break_spaces_in_csv(saved, content, space, encoding):
    assert read(saved(content.replace("~", space), encoding)) == POLICIES


@pytest.mark.parametrize(("space", "encoding"), [*SPACES, ("\u2009", "utf-8")])
@pytest.mark.parametrize(
    "content",
    ["1~234", "1~234,5", "x2 y2\n-1~234.5", "0.123~45", "x2;y2\n1~234;5", "# x2,y2\n1~234"],
)
def test_grouped_digits_are_never_two_numbers(saved, content, space, encoding):
    with pytest.raises(rb.InputError, match=r"one number or two|must be a finite number"):
        read(saved(content.replace("~", space), encoding))


@pytest.mark.parametrize(("space", "encoding"), SPACES)
@pytest.mark.parametrize("content", SAMPLES, ids=["toml", "scenic", "verifai"])
def test_no_break_spaces_in_rulebooks(saved, content, space, encoding):
    spaced = content.replace(" ", space).replace("\n#", f"\n{space}#").replace("[[r", f"{space}[[r")
    assert rb.Rulebook.from_file(saved(spaced, encoding)) == SAMPLES[content]


@pytest.mark.parametrize(("encoding", "note"), NOTES)
@pytest.mark.parametrize("content", SAMPLES, ids=["toml", "scenic", "verifai"])
def test_comments_may_be_in_any_code_page(saved, content, encoding, note):
    assert rb.Rulebook.from_file(saved(f"{content} # {note}", encoding)) == SAMPLES[content]


@pytest.mark.parametrize(
    ("written", "unit"),
    [('"a\\"~#"', 'a"~#'), ("'~\\'", "~\\"), ('"""\n"~""""', '"~"'), ("'''~'\n~'''", "~'\n~")],
)
def test_toml_strings_keep_their_spaces(saved, written, unit):
    content = f"# it's\n[[rules]]\nunit~=~{written}~\nname~=~'a'".replace("~", "\u00a0")
    (rule,) = rb.Rulebook.from_file(saved(content, "utf-8")).rules
    assert rule.unit == unit.replace("~", "\u00a0")


@pytest.mark.parametrize(
    ("content", "encoding", "message"),
    [
        (TOML + 'unit = "m/s²"', "cp1252", "line 12: byte 0xb2"),
        (TOML + 'unit = "#é"', "cp1252", "line 12: byte 0xe9"),
        (TOML + 'unit = """\nm\u00a0s"""', "cp1252", "line 13: byte 0xa0"),
        (TOML + 'unit = "m/sÂ²"\n# é', "cp1252", "line 13: byte 0xe9"),
        (TOML + "maximum = 1\u00a0234", "utf-8", "line 12: invalid TOML"),
        (VERIFAI.replace("lane", "voie_à"), "cp1252", "line 3: byte 0xe0"),
        (VERIFAI.replace("lane", "ángulo"), "cp850", "line 3: byte 0xa0 .* a space or a letter"),
        (SCENIC.replace("#same", "#\u3000\u3000\u3000same"), "gbk", "line 8: .* hide a heading"),
    ],
    ids=lambda value: value[-20:],
)
def test_bytes_that_could_change_a_rulebook_are_refused(saved, content, encoding, message):
    with pytest.raises(rb.InputError, match=message):
        rb.Rulebook.from_file(saved(content, encoding))


@pytest.mark.parametrize(("space", "encoding"), SPACES)
def test_case_files(saved, space, encoding):
    content = "# café\n~[rear]~\n~speed~=~14\n~position~=~-20~".replace("~", space)
    assert MergeConfig.from_toml(saved(content, encoding)).rear.position == -20
    with pytest.raises(rb.InputError, match=r"line 3: rear\.speed must be at least 0"):
        MergeConfig.from_toml(saved(content.replace("14", "-1"), encoding))
