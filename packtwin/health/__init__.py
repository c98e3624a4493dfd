"""`packtwin report`: which batteries need attention, and why.

from_logs, from_state → evidence → use, bms, trend, stages → assessment → wording → page, tables
"""
