import json
from pathlib import Path

import jsonschema
import pytest
from pydantic import ValidationError

from mcllh_root import AnalysisWarning, InputError
from mcllh_root.config.analysis.documents import read_document
from mcllh_root.config.analysis.outline import Outline
from mcllh_root.config.analysis.schema import Analysis, json_schema
from mcllh_root.histograms.binning import Binning

START = "data: d.root\nsamples:\n  top: {source: t.root, norm: mu}\n"

EVERY_KEY = """\
$schema: analysis.schema.json
method: {name: gen3, s: 2}
negative: error
variable: [x, y]
binning: [{bins: 2, range: [0, 1]}, [-inf, 0, 1]]
selection: x > 0
flow: fold
mask: [[true, false], [1, 0]]
regions:
  2018:
  control: {selection: null, mask: {exclude: [[[0, 1], [0, inf]]]}, data: c.root}
data: {source: [a.root, [b.root, events]], selection: true, variable: [u, v], friends: f.root}
samples:
  top:
    source: "{sample}.root"
    friends: {nn: scores.root}
    weight: w
    scale: 1 / cutflow["all"]
    exact: false
    norm: mu * k
    reweight: x^slope
    regions: [2018]
  fakes: {source: f.root, scale: 1e-3, norm: 2}
parameters:
  slope: {start: 0, limits: [null, 3], fixed: true, constraint: {mean: 0, sigma: 1}}
  k:
systematics:
  lumi: {rate: 1.02}
  jes:
    - {samples: [top], up: {variable: [x_up, y]}, down: {weight: null}}
    - {regions: [control], rate: [0.9, 1.2]}
"""


@pytest.fixture
def outline(tmp_path):
    def outline(text, suffix="yaml"):
        (tmp_path / f"a.{suffix}").write_text(text)
        return Outline(read_document(tmp_path / f"a.{suffix}"))

    return outline


def test_regions_take_defaults_samples_and_systematics(outline):
    regions = outline(EVERY_KEY).regions
    year, control = regions["2018"], regions["control"]
    assert (year.keys.selection, control.keys.selection, control.keys.flow) == ("x > 0", None, "fold")
    assert (list(year.samples), list(control.samples)) == (["top", "fakes"], ["fakes"])
    assert control.data.source == "c.root"
    assert [(e.name, e.entry, e.samples) for e in year.effects] == [
        ("lumi", 0, ["top", "fakes"]),
        ("jes", 0, ["top"]),
    ]
    assert [(e.name, e.entry, e.samples) for e in control.effects] == [
        ("lumi", 0, ["fakes"]),
        ("jes", 1, ["fakes"]),
    ]


def test_the_json_schema_accepts_and_refuses_what_the_reader_does(outline):
    validator = jsonschema.Draft202012Validator(json_schema())
    validator.check_schema(validator.schema)
    values = outline(EVERY_KEY).document.values
    validator.validate(values)
    for wrong in (
        {"sample": {}},
        {"flow": "clip"},
        {"samples": {"a": {}}},
        {"systematics": {"a": {"rate": 0}}},
    ):
        assert not validator.is_valid(values | wrong)
        with pytest.raises(InputError):
            outline(json.dumps(values | wrong), "json")


def test_the_json_schema_in_the_docs_is_current():
    published = Path(__file__).parents[2] / "docs" / "analysis.schema.json"
    assert json.loads(published.read_text()) == json_schema(), "run: mcllh schema > docs/analysis.schema.json"


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("selecton: x", "line 4: selecton: no key 'selecton'; did you mean 'selection'"),
        ("  w: {sorce: w.root}", r"line 4: samples.w.sorce: no key 'sorce'; did you mean 'source'"),
        ("  w: {weight: w}", "line 4: samples.w: the key 'source' is missing"),
        ("  w: w.root", "samples.w: must be a mapping of keys to values, not the text 'w.root'"),
        ("  w: {source: 3}", "samples.w.source: must be text or a list, not 3"),
        ("  w: {source: []}", "samples.w.source: must not be empty"),
        (
            "  w:\n    source: w\n    exact: yes",
            "line 6: samples.w.exact: must be true or false, not the text 'yes'",
        ),
        ("  w: {source: w, scale: .nan}", "samples.w.scale: must be a finite number"),
        ("  w: {source: w, scale: true}", "samples.w.scale: must be text or a number, not true"),
        ("  w: {source: w, weight: pow(a, b)}", "samples.w.b\\): .*comma needs quotes"),
        ("  w: {source: w, weight: a +}", r"samples.w.weight: cannot read 'a \+'"),
        ("  w: {source: w, norm: __import__('os')}", "samples.w.norm: .*__import__"),
        ("  w: {source: w, regions: [man]}", r"samples.w.regions\[0\]: no region 'man'; did you mean 'main'"),
        ("flow: clip", "line 4: flow: must be 'drop' or 'fold', not the text 'clip'"),
        ("binning: [0, 2, 1]", "line 4: binning: the edges of a binning must increase"),
        ("binning:\n- 0\n- one", r"line 6: binning\[1\]: must be a number"),
        ("binning: {bins: 2.5, range: [0, 1]}", "binning.bins: must be a whole number, not 2.5"),
        ("binning: {bins: 1e12, range: [0, 1]}", "binning: a binning may have at most"),
        ("binning: {bins: 2, range: [0, 1, 2]}", "binning.range: must have 2 items, not 3"),
        ("method: {s: 2}", "method: the key 'name' is missing"),
        ("regions: {a: {flows: fold}}", "regions.a.flows: no key 'flows'; did you mean 'flow'"),
        ("parameters: {muu: {start: 1}}", "line 4: parameters.muu: no parameter 'muu'.* did you mean 'mu'"),
        (
            "parameters: {mu: {constraint: {mean: 1, sigma: 0}}}",
            "mu.constraint.sigma: must be greater than 0",
        ),
        ("systematics: {lumi: {rate: [0, 1.1]}}", r"systematics.lumi.rate\[0\]: must be greater than 0"),
        ("systematics: {lumi: {rate: -1}}", "systematics.lumi.rate: must be greater than 0"),
        ("systematics: {jes: {rate: 2, up: {weight: w}}}", "systematics.jes: give either `rate`, or both"),
        ("systematics: {jes: {up: {weight: w}, down: }}", "systematics.jes: `down` is blank"),
        ("systematics: {jes: {rate: 2, blend: 1}}", "`blend` does not go with `rate`"),
        ("poi: muu", "line 4: poi: no parameter 'muu'.* did you mean 'mu'"),
        ("groups: {a: [mu, k]}", r"groups.a\[1\]: no parameter 'k'"),
        ("constraints: [{parameters: [mu], mean: [1, 2], covariance: [[1]]}]", "1 parameters need 1 means"),
        ("parameters: {mu: {constraint: {mean: 1, count: 2}}}", "give either `mean` and `sigma`, or `count`"),
        ("regions: {a: {data: {asimov: {nu: 1}}}}", "regions.a.data.asimov.nu: no parameter 'nu'"),
        ("regions: {a: {data: {asimov: {}, source: d}}}", "`asimov` takes the place of a source"),
        ("binning: {bins: 2, range: [0, 1], log: true}", "line 4: binning: .*must start above 0"),
        ("systematics: {jes: [{up: {norm: k}, down: {}}]}", r"systematics.jes\[0\].up.norm: no key 'norm'"),
        ("systematics: {a: {rate: 2, samples: [tops]}}", "no sample 'tops'; did you mean 'top'"),
        ("systematics: {a: {rate: 2, samples: [top, top]}}", "the sample 'top' is listed twice"),
    ],
)
def test_faults_name_the_key_and_line(outline, more, message):
    with pytest.raises(InputError, match=message) as raised:
        outline(START + more)
    assert "\n" not in str(raised.value)


@pytest.mark.parametrize(
    ("text", "suffix", "message"),
    [
        ("# nothing", "yaml", "the file is empty"),
        ("- a", "yaml", "must be a mapping of keys to values, not a list"),
        ("samples: {a: {source: a}}", "yaml", "the key 'data' is missing"),
        ('{"data": "d",\n\t"samples": {"a": {\n"source": 1}}}', "json", "line 3: samples.a.source"),
        ('data = "d"\n[samples.a]\nsource = "a"\nscale = [1]', "toml", "line 4: samples.a.scale"),
        (
            "data: d\nregions: {a: , b: }\nsamples: {s: {source: s, regions: [a]}}",
            "yaml",
            "regions.b: no sample",
        ),
        (
            START + "  w: {source: w, regions: [a]}\nregions: {a: , b: }\n"
            "systematics: {x: {rate: 2, samples: [w], regions: [b]}}",
            "yaml",
            "systematics.x: none of its samples is in any of its regions",
        ),
    ],
)
def test_faults_of_the_whole_file(outline, text, suffix, message):
    with pytest.raises(InputError, match=message):
        outline(text, suffix)


def test_too_many_combinations_are_refused_before_they_are_made(outline):
    names = [f"n{i}" for i in range(101)]
    values = {
        "data": "d",
        "regions": dict.fromkeys(names),
        "samples": {name: {"source": "s"} for name in names},
        "systematics": {name: {"rate": 2} for name in names},
    }
    with pytest.raises(InputError, match="combinations, over 1,000,000"):
        outline(json.dumps(values), "json")


def test_checking_stops_near_the_first_fault_of_a_long_mapping():
    samples = {f"s{i}": {"source": "s"} if i < 250 else {"sorce": "s"} for i in range(5000)}
    with pytest.raises(ValidationError) as raised:
        Analysis.model_validate({"data": "d", "samples": samples})
    assert raised.value.errors()[0]["loc"] == ("samples", "s250")
    assert raised.value.error_count() <= 100
    samples = dict(list(samples.items())[:250])
    assert list(Analysis.model_validate({"samples": samples}).samples) == list(samples)


def test_a_forgotten_value_gets_a_warning(outline):
    with pytest.warns(AnalysisWarning, match="no value.*: selection, samples.w.weight"):
        outline(START + "  w:\n    source: w\n    weight:\nselection: ''")


@pytest.mark.parametrize(
    ("mask", "binning", "kept"),
    [
        ("[true, 0, 1]", [0, 1, 2, 3], [1, 0, 1]),
        ("{exclude: [[1, 2]]}", [0, 1, 2, 3], [1, 0, 1]),
        ("{exclude: [[0.9, 1.1], [3, inf]]}", [0, 1, 2, 3, 4], [0, 0, 1, 0]),
        ("{exclude: [[0.3, 0.6]]}", {"bins": 10, "range": [0, 1]}, [1, 1, 1, 0, 0, 0, 1, 1, 1, 1]),
        ("{exclude: [[[1, 2], [-inf, 1]]]}", [[0, 1, 2], [0, 1, 2]], [[1, 1], [0, 1]]),
        ("[1, 1, 0, 1]", [[0, 1, 2], [0, 1, 2]], [[1, 1], [0, 1]]),
    ],
)
def test_masks(outline, mask, binning, kept):
    assert outline(f"{START}mask: {mask}").mask("main", Binning.of(binning)).tolist() == kept


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        ("[true]", r"shape \(1,\), but the data have \(2,\)"),
        ("[[true], []]", "rectangular"),
        ("{exclude: [[2, 1]]}", r"needs \[low, high\]"),
        ("{exclude: [[0, [1]]]}", r"needs \[low, high\]"),
    ],
)
def test_masks_that_do_not_fit(outline, mask, message):
    with pytest.raises(InputError, match=f"line 4: mask: .*{message}.*2 bins"):
        outline(f"{START}mask: {mask}").mask("main", Binning.of([0, 1, 2]))


def test_a_range_that_excludes_nothing_gets_a_warning(outline):
    with pytest.warns(AnalysisWarning, match="excludes no bin"):
        outline(START + "mask: {exclude: [[120, 130]]}").mask("main", Binning.of([0, 1, 2]))
