"""An own estimator, an own first stage and the other closed-form shocks, through the command."""

import pytest

import torchddc as ddc
from tests import own, plain
from tests.cli.test_command import results
from tests.invariance.designs import Design
from tests.plain import close
from torchddc.cli.config import build_estimators

pytestmark = pytest.mark.real_device


class Staged(own.Scaled):
    transitions = "frequencies"


def nested():
    return Design(shocks="nested").model()


def probit():
    return plain.small_bus().replace(shocks=ddc.Probit())


@pytest.mark.parametrize("kind", [own.Likelihood, own.Scaled, own.Squares, Staged])
@pytest.mark.parametrize("stage", [None, "increments"])
def test_any_constructor_gets_the_first_stage(kind, stage):
    node = {"_target_": f"{kind.__module__}.{kind.__name__}", "transitions": stage}
    (built,) = build_estimators({"estimator": {"custom": node}}).values()
    assert type(built).__name__ == kind.__name__
    assert built.transitions == (stage or kind.transitions)


@pytest.mark.parametrize("build", [nested, probit])
def test_a_study_with_own_parts_equals_the_librarys(build, command, tmp_path):
    command(
        "model=custom",
        f"model._target_=tests.cli.test_extensions.{build.__name__}",
        "estimator=[custom,ccp]",
        "estimator.custom._target_=tests.own.Scaled",
        "+estimator.custom.unit=1e-6",
        "~estimator.ccp.ccp",
        "+estimator.ccp.ccp={_target_:tests.own.Shrunk,prior:2}",
        *["agents=80", "periods=30", "replications=2", "figures=false"],
    )
    found, model = results(tmp_path), build()
    panel = ddc.simulate(model, model.defaults, agents=80, periods=30, replications=2)
    twins = {"Scaled": ddc.NFXP(), "CCP": ddc.CCP(ccp=ddc.first_stage.FrequencyCCP(prior=2))}
    for name, twin in twins.items():
        estimates = found.loc[found["estimator"] == name, "estimate"].to_numpy()
        close(estimates.reshape(2, -1), ddc.estimate(model, panel, twin).params, 1e-5)
