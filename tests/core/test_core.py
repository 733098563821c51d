import math

import numpy as np
import pytest

from pyml import InputError, Result, Status
from pyml.core.cost import Cost
from pyml.core.errors import check_choice, check_count, check_memory, check_positive
from pyml.core.trace import Trace


def test_an_unknown_choice_suggests_the_nearest():
    with pytest.raises(InputError, match="unknown solver 'svgr': did you mean 'svrg'"):
        check_choice("solver", "svgr", ["sag", "svrg"])


@pytest.mark.parametrize("value", [0, -1, 1.5, math.nan, math.inf, True, "3", None])
def test_bad_counts_are_refused(value):
    with pytest.raises(InputError, match="epochs must be a whole number"):
        check_count("epochs", value)


def test_a_count_may_be_written_as_a_float():
    assert repr(check_count("budget", 1e6)) == "1000000"
    assert check_count("budget", np.int64(2**53 + 1)) == 2**53 + 1


@pytest.mark.parametrize("value", [0, -1.0, math.nan, math.inf, True, "1"])
def test_bad_positive_numbers_are_refused(value):
    with pytest.raises(InputError, match="step must be a finite positive number"):
        check_positive("step", value)


def test_work_larger_than_memory_is_refused():
    with pytest.raises(InputError, match="the Jacobian needs"):
        check_memory("the Jacobian", 2.0**60)


def test_cost_keeps_line_searches_out_of_effective_gradients():
    cost = Cost(population=100, gradients=200, hessian_products=50, losses=300)
    assert (cost.effective_gradients, cost.passes) == (2.5, 5.5)


def test_a_trace_takes_rows_and_columns_but_no_new_names():
    trace = Trace({"loss": [3.0, 2.0], "event": ["", "drop"]})
    trace.append(loss=1.0, event="clip")
    assert trace.rows == 3
    assert trace["loss"].tolist() == [3.0, 2.0, 1.0]
    assert trace["event"].tolist() == ["", "drop", "clip"]
    with pytest.raises(KeyError, match="has the columns"):
        trace.append(loss=0.0)


@pytest.mark.parametrize(("weight", "loss"), [(math.nan, 1.0), (0.0, math.inf)])
def test_a_result_that_is_not_finite_is_no_success(weight, loss):
    result = Result(
        x=np.array([weight]),
        status=Status.CONVERGED,
        method="gd",
        loss=loss,
        gradient_norm=0.0,
        iterations=1,
        seconds=0.0,
    )
    assert not result.success
    assert result.status == "diverged"


def test_every_status_has_its_own_advice():
    assert len({status.advice for status in Status}) == len(Status)
