"""Bridges from loggers and CAN buses to the bus.

What a bridge does:

- It stamps messages as they arrive, and joins those within 0.5 s into one sample. It ignores retained ones, whose age
  is unknown.
- It holds an unchanged value until the mapping's `timeout_s`, and then leaves a gap.
- `null`, `nan` or `unavailable` as the current stops the samples. Any other unreadable value is left out.
- It turns the sign round after 21 to 24 steps in current that the voltage opposes, unless you give `--fixed-sign`. For
  `batmon` and `homeassistant`, the BMS's SoC moving against the current does that too. Earlier samples stay wrong.
- It passes the BMS's SoC on as `bms_soc`, which the filter never sees.
"""
