import json
import sys
import tomllib

import pytest

from mcllh_root import InputError
from mcllh_root.config.analysis._yaml import MOST_VALUES
from mcllh_root.config.analysis.documents import MOST_BYTES, read_document
from mcllh_root.errors import unknown_name

VALUES = {"data": "données.root:h", "samples": {"no": {"source": "a.root", "scale": 0.001, "exact": False}}}
TEXTS = {
    "yaml": "# für später\ndata: données.root:h\nsamples:\n  no:\n"
    "    source: a.root\n    scale: 1e-3\n    exact: false\n",
    "toml": 'data = "données.root:h"\n[samples.no]\nsource = "a.root"\nscale = 1e-3\nexact = false\n',
    "json": json.dumps(VALUES, indent="\t", ensure_ascii=False).replace("0.001", "1e-3"),
}
SAVED = {
    "clean": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "two marks": lambda text: ("\ufeff" + text).encode("utf-8-sig"),
    "Notepad's Unicode": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "Ctrl-Z": lambda text: text.encode() + b"\x1a",
    "web page": lambda text: (
        text.replace("  ", "\xa0\xa0").replace(": ", ":\xa0").replace("= ", "=\xa0").encode()
    ),
}


@pytest.fixture(params=["ruamel.yaml", "libyaml"])
def read(tmp_path, monkeypatch, request):
    if request.param == "libyaml":  # which otherwise reads only long files
        monkeypatch.setattr("mcllh_root.config.analysis._yaml._LONG_TEXT", 0)

    def read(content, suffix="yaml"):
        path = tmp_path / f"analysis.{suffix}"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_document(path)

    return read


@pytest.mark.parametrize("suffix", TEXTS)
@pytest.mark.parametrize("way", SAVED)
def test_files_saved_in_any_way_give_the_same_values(read, suffix, way):
    assert read(SAVED[way](TEXTS[suffix]), suffix).values == VALUES


@pytest.mark.parametrize(("suffix", "text"), [("YML", "yaml"), ("cfg", "yaml"), ("TOML.txt", "toml")])
def test_format_comes_from_the_name(read, suffix, text):
    assert read(TEXTS[text], suffix).values == VALUES


def test_a_code_page_is_not_guessed(read):
    with pytest.raises(InputError, match=r"line 2: the byte 0xe9 .* save the file as UTF-8"):
        read("a: 1\nb: é\n".encode("cp1252"))


def test_yaml_is_read_as_version_1_2_with_keys_as_typed(read):
    text = "007: [no, on, 010, 0x1f, 1e-3, -.inf, 2024-01-01, 1:30, '1', !!str 2, ~, True]\n1.10: x"
    expected = ["no", "on", 10, 31, 0.001, -float("inf"), "2024-01-01", "1:30", "1", "2", None, True]
    assert read(text).values == {"007": expected, "1.10": "x"}


def test_anchors_and_merge_keys(read):
    text = "a: &a {x: 1, y: 2}\nb: &b {x: 3, z: 4}\nc: {y: 5, <<: [*a, *b]}\n---\n"
    assert read(text).values["c"] == {"x": 1, "y": 5, "z": 4}


@pytest.mark.parametrize(
    ("suffix", "text", "message"),
    [
        ("yaml", "a:\n  b: 1\n  c: 1\n  b: 2\n", "line 4: a.b: this key is given twice, first on line 2"),
        ("json", '{"a": {\n"b": 1,\n"b": 2}}', "line 3: a.b: this key is given twice"),
        ("json", '[0, {"a": {"c": 1,\n"c": 2},\n"a": 3}]', r"line 2: \[1\].a.c: .* twice, first on line 1"),
        ("yaml", "é: 1\nsource: *.root\n", "line 2: .*(quotes|no anchor)"),
        ("yaml", "a: éééééé\nb: \x07\nc: 1\n", "line 2: .*control character"),
        ("toml", "b = 1\n" + "a." * 50_000 + "a = 1", "line 2: .*nested too deeply"),
        ("toml", "[a]\nb = 1\nb = 2\n", "line 3: a.b: this key is given twice"),
        ("toml", "[a]\nb = 1\n[a]\n", "line 3: a: this key is given twice"),
        ("yaml", "selection: ! passed\n", "line 1: selection: .* leading ! .* quotes"),
        ("yaml", "selection: !passed\n", "line 1: selection: .* leading ! .* quotes"),
        ("yaml", "a: !!python/object/apply:os.getcwd []\n", "line 1: a: .* tag"),
        ("yaml", "a: 1\nweight: x ? 1 : 2\n", "line 2: not valid YAML.* quotes"),
        ("yaml", "data: {region}.root\n", "line 1: not valid YAML.*quotes"),
        ("yaml", 'data: "C:\\data\\x.root"\n', "line 1: .*backslashes in single quotes"),
        ("yaml", "a:\n\tb: 1\n", "line 2: .*spaces, not tabs"),
        ("yaml", "a: 1\nb: \x07\n", "line 2: .*control character"),
        ("yaml", "a: 1\n---\nb: 2\n", "line 2: a second document"),
        ("yaml", "a: &a [*a]\n", r"a\[0\]: no anchor &a"),
        ("yaml", "%YAML 1.7\n---\na: 1\n", "not valid YAML"),
        ("yaml", 'a: "\\U99999999"', "not valid YAML.* escape"),
        ("json", '{"a": 1,\n}', "not valid JSON.*comma"),
        ("json", '// note\n{"a": 1}', "line 1: .*JSON has no comments"),
        ("yaml", "```yaml\na: 1\n```\n", "lines with ``` .* take them out"),
        ("json", '{"a": ' + "1" * 5000 + "}", "too many digits"),
        ("toml", "a = 1\nb = x.root\n", "line 2: b: not valid TOML"),
        ("json", " \n", "the file is empty"),
    ],
    ids=lambda text: text[:30],
)
def test_faults_name_their_place(read, suffix, text, message):
    with pytest.raises(InputError, match=f"analysis.{suffix}.*{message}") as raised:
        read(text, suffix)
    assert "\n" not in str(raised.value)


@pytest.mark.parametrize(("suffix", "start"), [("yaml", "a: "), ("json", ""), ("toml", "a = ")])
def test_deep_nesting_is_refused(read, suffix, start):
    with pytest.raises(InputError, match="nested too deeply"):
        read(start + "[" * 100_000 + "]" * 100_000, suffix)


def test_a_large_file_is_refused(read):
    with pytest.raises(InputError, match=f"at most {MOST_BYTES:,} bytes"):
        read(b"#" * (MOST_BYTES + 1))


@pytest.mark.parametrize("level", ["[{0}, {0}, {0}]", "{{<<: [{0}, {0}, {0}]}}"])
def test_aliases_cannot_expand_without_bound(read, level):
    lines = ["a0: &a0 {x: 1}", *(f"a{i + 1}: &a{i + 1} {level.format(f'*a{i}')}" for i in range(60))]
    with pytest.raises(InputError, match=f"over {MOST_VALUES:,} values"):
        read("\n".join(lines))


def test_lines_are_found_in_arrays_of_toml_tables(read):
    text = "[[s.jes]]\nrate = 1\n[[s.jes]]\n[s.jes.up]\nweight = 2\n"
    assert tomllib.loads(text)["s"]["jes"][1]["up"]["weight"] == 2
    error = read(text, "toml").error(("s", "jes", 1, "up", "weight"), "wrong")
    assert str(error).endswith("line 5: s.jes[1].up.weight: wrong")


@pytest.mark.parametrize("suffix", ["json", "yaml"])
@pytest.mark.parametrize(
    ("path", "line"),
    [
        (("a",), 2),
        (("a", 1), 3),
        (("a", 2, "b"), 5),
        (("b", "c", 0), 7),
        (("a", 2, "absent"), 4),
        (("a", 9), 2),
    ],
)
def test_lines_are_found(read, suffix, path, line):
    text = '{\n"a": [{"b": "],\\"b\\":"},\n[],\n{"c": 1,\n"b": 2}],\n"\\u0062": {"c":\n[3]}}'
    assert f", line {line}: " in str(read(text, suffix).error(path, "wrong"))


def test_what_only_version_1_2_allows_is_read(read):
    assert read("a: &t.µ [x.root:h, y?z]\nb: *t.µ\n").values["b"] == ["x.root:h", "y?z"]
    assert read("a: {b:, c: 1}").values["a"]["c"] == 1


@pytest.mark.parametrize(
    ("suffix", "end", "message"),
    [
        ("json", "1]}", "line 30002: a"),
        ("yaml", "1]}", "line 30002: a"),
        ("yaml", "1}", "line 30002: not valid"),
    ],
)
def test_a_long_file_never_meets_the_slow_parser(tmp_path, monkeypatch, suffix, end, message):
    monkeypatch.setitem(sys.modules, "ruamel.yaml", None)
    (tmp_path / f"a.{suffix}").write_text('{"a": [\n' + "1,\n" * 30_000 + end)
    with pytest.raises(InputError, match=message):
        raise read_document(tmp_path / f"a.{suffix}").error(("a", 30_000), "wrong")


def test_the_nearest_of_many_names_is_found():
    known = [f"sample_{i}" for i in range(20_000)]
    assert "did you mean 'sample_12345'" in str(unknown_name("sample", "smaple_12345", known))
