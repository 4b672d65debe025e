"""Whatever is in a file, only an SSDSLError or a result that can be used comes out."""

import copy
import os

import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import ssdsl as ss
from ssdsl.documents.sums import BUILT_IN
from ssdsl.storage.expressions import OPERATIONS
from tests.storage.answers import document_of, loaded_from
from tests.storage.kinds import KEPT

pytestmark = pytest.mark.filterwarnings("ignore")
fuzz = settings(
    max_examples=int(os.environ.get("FUZZ_EXAMPLES", "60")),
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
PATHS = sorted(KEPT.glob("*.json"))
DOCUMENTS = {path.stem: document_of(path) for path in PATHS}
NUMBERS = st.integers(-3, 9) | st.sampled_from([10**9, -(2**63), 10**30, 0.5, 1e-300, 1e300, 30.0])
PLACES = st.integers(0, 10**6)
WORDS = st.sampled_from([*BUILT_IN, "custom", "a", "x", "", "diffuse", "sem", "level.var", "days"])
JUNK = st.recursive(
    st.none() | st.booleans() | NUMBERS | WORDS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=2),
    max_leaves=3,
)
LEAVES = st.sampled_from(
    [{"param": "level.var"}, {"param": "noise.var"}, {"constant": "pi"}, {"ratio": [1, 3]}]
)


def operations(inner):
    def applied(name):
        size = OPERATIONS[name][1]
        return st.lists(inner, min_size=size, max_size=size).map(lambda parts: {name: parts})

    return st.sampled_from([*OPERATIONS, *["pow", "exp", "mul", "add"] * 5]).flatmap(applied)


TREES = st.recursive(NUMBERS | LEAVES, operations, max_leaves=6)


def places(node):
    """Each (container, key) in a document, with only the ends of long lists."""
    keys = list(node) if isinstance(node, dict) else range(len(node))
    for key in keys if isinstance(node, dict) or len(keys) < 9 else (0, -1):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def use(result):
    if hasattr(result, "best") or hasattr(result, "errors"):  # of Auto, or a batch
        assert repr(result) and repr(result.forecast(1))
        return
    assert repr(result) and len(result.params) == len(result.model.parameters)
    assert str(result.summary())
    if hasattr(result, "scores"):
        result.scores()
    else:
        assert repr(result.states()) and repr(result.forecast(1))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


def share_accepted(attempt, *strategies):
    """The share of the examples on which `attempt` raises no SSDSLError. Other errors pass on."""
    outcomes = []

    @fuzz
    @given(st.tuples(*strategies))
    def record(arguments):
        try:
            attempt(*arguments)
        except ss.SSDSLError:
            outcomes.append(False)
        else:
            outcomes.append(True)

    record()
    return sum(outcomes) / len(outcomes)


def test_any_entry_changed_or_dropped(folder):
    def attempt(name, place, change, junk):
        document = copy.deepcopy(DOCUMENTS[name])
        every = list(places(document))
        if change == "nudged":  # such a file often still loads, and must then be usable
            every = [(node, key) for node, key in every if type(node[key]) in (int, float)]
        node, key = every[place % len(every)]
        if change == "dropped":
            del node[key]
        else:
            node[key] = node[key] + 1 if change == "nudged" else junk
        use(loaded_from(document, folder))

    names = st.sampled_from(list(DOCUMENTS))
    changes = st.sampled_from(["nudged", "replaced", "dropped"])
    assert 0.05 < share_accepted(attempt, names, PLACES, changes, NUMBERS | JUNK) < 0.95


def test_any_expression(folder):
    def attempt(tree):
        document = copy.deepcopy(DOCUMENTS["v1_fit_ml"])
        document["model"]["terms"].append({"component": "AR", "p": 1, "phi": [tree], "var": 1})
        loaded_from(document, folder)

    assert 0.2 < share_accepted(attempt, TREES) < 1


def test_damaged_bytes_never_give_other_numbers(folder):
    def attempt(path, place, lost, inserted):
        content, damaged, whole = path.read_bytes(), folder / "damaged.json", folder / "whole.json"
        place %= len(content)
        damaged.write_bytes(content[:place] + inserted + content[place + lost :])
        ss.load(damaged).save(damaged)
        ss.load(path).save(whole)
        assert damaged.read_bytes() == whole.read_bytes()

    damage = PLACES, st.integers(0, 3), st.binary(max_size=3)
    assert 0 < share_accepted(attempt, st.sampled_from(PATHS), *damage) < 1


def test_periods_moved_past_the_last_date(folder):
    y = pd.Series([1.0, 3, 2, 5, 4], pd.period_range("2020", periods=5, freq="M"))
    model = ss.LocalLevel(1) + ss.Events({"step": "2020-03"}, kind="level")
    model.condition(y, {}).save(folder / "events.json")
    document = document_of(folder / "events.json")
    document["data"]["time"]["origin"] = 10**9
    with pytest.raises(ss.DataError, match="range of dates"):
        use(loaded_from(document, folder))
