import json
from pathlib import Path

import pytest
from fakes import ROOT

pytestmark = pytest.mark.slow

LINE = f"{ROOT}/examples/online.py Pendulum-v1 --seed 1"


def returns(folder):
    [curve] = Path(folder).glob("*.json")
    return [x["return"] for x in json.loads(curve.read_text())]


def test_the_learner_learns_and_resumes_as_if_it_had_not_stopped(script):
    assert script(f"{LINE} --episodes 5 --out whole")[0] == 0
    whole = returns("whole")
    assert max(whole[:2]) < -800
    assert min(whole[3:]) > -450
    assert list(Path("whole").glob("*.png"))
    for episodes in (3, 4):
        assert script(f"{LINE} --episodes {episodes} --out parts")[0] == 0
    assert returns("parts") == whole[:4]
