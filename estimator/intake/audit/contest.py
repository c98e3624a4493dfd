"""Which hypothesis holds after a window, and the limits that keep an error of the curve from passing for a fault."""

from estimator.intake.audit import hypotheses
from estimator.intake.audit.hypotheses import FLIPPED, OUT, RESISTIVE
from estimator.intake.audit.state import Cause, Trait, traits_of
from estimator.records import Record
from twin.arrays import Floats
from twin.kernels import inline

# The same error of the curve comes back in every cycle, and must not add up. So a fault's score, in log odds, loses
# this for each capacity of charge. It is the allowance of a cumulative-sum test.
_ALLOWANCE = 5.0
_FIRST_ALLOWANCE, SCALE_THROUGHPUT = 2.0, 3.0  # less for so many capacities, in which a wrong scale has yet to show
# Nor may one bad stretch of the curve decide. For each cause, the most that its score gains for each capacity that
# it has counted otherwise than the holder.
_MOST_GAIN = (0.0, 100.0, 100.0, 80.0, 120.0, 400.0, 300.0)
_LARGER_SHARE = 0.3  # of that, for a larger battery than was stated, which a flat curve always seems to be
_LEAD = 2.0  # in log odds, by which a challenger takes over, so that two do not take turns


@inline
def decide(audit: Record, bank: Floats) -> None:
    """Apply the limits, and let a challenger that leads take over."""
    traits, best = traits_of(bank), 0
    held, allowance = traits[Trait.CAUSE, 0], _ALLOWANCE if audit["throughput"] > SCALE_THROUGHPUT else _FIRST_ALLOWANCE
    allowance *= audit["passed"]
    for slot in range(1, bank.shape[1]):
        cause = traits[Trait.CAUSE, slot]
        if held == Cause.NONE.value != cause:
            rate = _MOST_GAIN[int(cause)]
            if cause == Cause.SCALE.value and traits[Trait.GAIN, slot] < 1.0:
                rate *= _LARGER_SHARE
            most = rate * traits[Trait.APART, slot] + 1.0 - hypotheses.handicap(bank, slot)
            traits[Trait.SCORE, slot] = min(traits[Trait.SCORE, slot] - allowance, most)
        # A blind sensor is seen to recover, and no model says what a voltage should do on the knee, or after it.
        rebounds = audit["rebound_s"] and cause >= Cause.OFFSET.value and cause != held
        if rebounds or held == Cause.BLIND.value != cause:
            traits[Trait.SCORE, slot] = OUT
        best = slot if traits[Trait.SCORE, slot] > traits[Trait.SCORE, best] else best
    audit["quiet"] += audit["passed"]
    if traits[Trait.SCORE, best] > _LEAD:
        hypotheses.promote(bank, best)
        audit["verdict_s"] *= best <= FLIPPED
        audit["quiet"] *= best != RESISTIVE
    audit["throughput"] += audit["passed"] * (traits[Trait.CAUSE, 0] == Cause.NONE.value)
