"""Whether a current's sign is reversed. A battery's voltage steps the same way as its charging current.

The reader, the bridges and the estimator each choose the steps that are large enough to count, in any units, and
all judge them by their `significance`. The functions are plain Python that numba can compile too, one by one.

How the reader of files uses this:

A battery's voltage steps up when its current steps towards charge. The reader reverses the sign when that, or a
counter, clearly says so. With no evidence it takes positive for charge, and warns. A file that defines its sign, as
`current_a` does, is overruled only by a counter or by overwhelming evidence. A current without a sign gets one from a
mode column, a counter, or the voltage. The last needs a rest between each charge and discharge.
"""

import math
from enum import IntEnum

from twin.arrays import Floats

# No training log of the bundled models is called reversed, at 1 to 10 s a sample, with noise or with current and
# voltage a sample apart. Nor is a day of noise at rest.
CLEAR_T = 6.0
_STEPS_REMEMBERED, _LEAST_UNEXPLAINED, _LATE_SHARE = 30.0, 0.02, 0.75
_OPPOSED_STEPS, _AGREEING_STEPS, _AGREEMENT_WEIGHT = 24.0, 6.0, 3.0


class Evidence(IntEnum):
    """What is kept of the steps. The first five are fading sums."""

    STEPS = 0
    STEP_SQUARE = 1
    ANSWER_SQUARE = 2
    STEP_ANSWER = 3
    LATE_ANSWER = 4  # of each answer with the step before its own
    OPPOSITION = 5  # up for a step that the voltage opposes, and well down for one that it follows
    AGREEING_RUN = 6
    REVERSED = 7


def remember(evidence: Floats, step: float, step_before: float, answer: float) -> None:
    """Take a step in the current, the change in the sample before it, and the voltage's answer.

    `evidence` begins as zeros.
    """
    for sum_, term in enumerate((1.0, step * step, answer * answer, step * answer, step_before * answer)):
        evidence[sum_] = (1.0 - 1.0 / _STEPS_REMEMBERED) * evidence[sum_] + term
    opposed = step * answer < 0.0
    evidence[Evidence.OPPOSITION] = max(evidence[Evidence.OPPOSITION] + (1.0 if opposed else -_AGREEMENT_WEIGHT), 0.0)
    evidence[Evidence.AGREEING_RUN] = 0.0 if opposed else evidence[Evidence.AGREEING_RUN] + 1.0


def significance(steps: float, step_square: float, answer_square: float, step_answer: float) -> float:
    """The t statistic of the resistance, from sums over the steps. Beyond CLEAR_T, its sign is the current's."""
    correlation = step_answer / max(math.sqrt(step_square * answer_square), 1e-300)
    return correlation * math.sqrt(max(steps - 1.0, 0.0) / max(1.0 - correlation * correlation, _LEAST_UNEXPLAINED))


def is_reversed(evidence: Floats, t: float) -> bool:
    """The verdict on a stream whose `significance` is now `t`. It stands until a run of steps agrees."""
    if evidence[Evidence.REVERSED]:
        if evidence[Evidence.AGREEING_RUN] >= _AGREEING_STEPS:
            evidence[Evidence.REVERSED] = evidence[Evidence.OPPOSITION] = evidence[Evidence.STEP_ANSWER] = 0.0
        return bool(evidence[Evidence.REVERSED])
    clear = t < -CLEAR_T and evidence[Evidence.STEPS] > 0.5 * _STEPS_REMEMBERED
    # A voltage that is reported one sample late opposes most steps too, but follows the steps before them.
    late = evidence[Evidence.LATE_ANSWER] > _LATE_SHARE * abs(evidence[Evidence.STEP_ANSWER])
    evidence[Evidence.REVERSED] = (clear or evidence[Evidence.OPPOSITION] >= _OPPOSED_STEPS) and not late
    return bool(evidence[Evidence.REVERSED])
