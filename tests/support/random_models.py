"""Random state models, as strategies; and how two solutions of one are judged."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mspm_uq as uq


def numbers(low, high):
    return st.integers(round(100 * low), round(100 * high)).map(lambda value: value / 100)


def law(template, *arguments):
    return st.builds(template.format, *arguments).map(lambda text: {"time": text})


def hazard(template, *arguments):
    return st.builds(template.format, *arguments).map(lambda text: {"rate": text})


timings = st.one_of(
    law("weibull(shape={}, scale={})", numbers(0.4, 4), numbers(1, 12)),
    law("lognormal(median={}, error_factor={})", numbers(0.5, 9), numbers(1.3, 6)),
    law("gamma(shape={}, scale={})", numbers(0.5, 4), numbers(0.5, 4)),
    law("uniform(low={0}, high={0} + {1})", numbers(0, 3), numbers(0.5, 9)),
    law("triangular(low=0.5, mode={}, high=7)", numbers(0.5, 7)),
    law("fixed(value={})", numbers(0.8, 6)),
    law(
        "crack_growth(length=4, speed=uniform(low=0, high={}), probability={})",
        numbers(1, 6),
        numbers(0.1, 1),
    ),
    hazard("{}", numbers(0.02, 3)),
    hazard("{} if sojourn > {} else 0.02", numbers(0.1, 2), numbers(0.1, 5)),
    hazard("{} * sojourn**{} * (1 + level)", numbers(0.02, 0.2), numbers(-0.6, 1.5)),
    hazard("{} * exp(-sojourn / (1 + shocks))", numbers(0.1, 1)),
)
shock_models = st.fixed_dictionaries(
    {
        "rate": st.sampled_from([0.1, 0.7, "0.2 + 0.05 * sojourn", "0.3 / (1 + shocks)"]),
        "extreme": st.sampled_from(
            [0, 0.05, "1 - exp(-0.02 * shocks * (1 + sojourn))", "0.3 if sojourn > 1 + shocks else 0"]
        ),
        "acceleration": st.sampled_from([1, "1.4**shocks", "0.7**shocks", "1 + shocks * exp(-sojourn)"]),
        "clock": st.sampled_from(["restart", "continue"]),
    }
)


@st.composite
def studies(draw):
    states = [f"s{i}" for i in range(draw(st.integers(2, 5)))]
    failed = states[-draw(st.integers(1, min(2, len(states) - 1))) :]
    working = [state for state in states if state not in failed]
    links = [(state, states[i + 1]) for i, state in enumerate(working)]
    links += draw(st.lists(st.tuples(st.sampled_from(working), st.sampled_from(states)), max_size=4))
    transitions = {
        f"t{i}": {"from": a, "to": b, "repair": b < a, **draw(timings)} for i, (a, b) in enumerate(links)
    }
    shocks = draw(st.one_of(st.none(), shock_models, shock_models))
    if shocks:
        shocks |= {
            "to": draw(st.sampled_from([*failed, states[1]])),
            "states": working[draw(st.integers(0, 1)) :],
        }
    run = {"horizon": 10, "points": 11, "seed": draw(st.integers(0, 99))}
    run["as_written"] = [f"transitions.{name}" for name in transitions]  # Two states may age alike.
    return uq.Study(
        model={"states": states, "failed": failed}, transitions=transitions, shocks=shocks, run=run
    )


def judged(strategy, examples, most_passed_over=0.2):
    """A property test that returns False for a case that it cannot judge. Those must be few."""

    def decorate(check):
        def test():
            outcomes = []

            @settings(max_examples=examples)
            @given(strategy)
            def each(case):
                outcomes.append(check(case) is False)

            each()
            assert sum(outcomes) <= most_passed_over * len(outcomes)

        return pytest.mark.hypothesis(test)

    return decorate
