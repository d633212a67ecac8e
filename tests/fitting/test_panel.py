"""The fits of `experiments/benchmarks/rules/panel.py`, which also says how to record them anew."""

import pytest

from experiments.benchmarks.rules.panel import PANEL, error, limit
from experiments.benchmarks.rules.switching import Watch
from experiments.benchmarks.rules.table import RULES


@pytest.mark.parametrize("case", PANEL)
def test_each_error_stays_near_its_record(case):
    assert error(case) < limit(case)


def test_every_rule_names_something_that_exists():
    for rule in RULES.values():
        with Watch().over([rule]), rule.off():
            pass
    assert {rule for _, *rules in PANEL.values() for rule in rules} < set(RULES)
