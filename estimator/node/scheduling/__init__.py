"""Whose message is taken next, how much of it, and what an overloaded node gives up.

Batteries take turns of about a millisecond, so one that floods the node delays only itself. If the flood fills the
node's queue, everyone waits, and only a rate limit at the broker prevents that.

A node that falls behind takes each battery's waiting messages in one step, which is cheaper and gives the same answers.

If live batteries take over 90 % of its time for half a second, or over 50 % while one answer in 20 is late, the node is
`overloaded`. It then sends `cells` only every 10 s, and writes no early checkpoints. A log that is replayed faster than
real time does not count as load.

The node cuts a filter's particles only if the filter takes over a third of its time, which the default one seldom does,
and `--particles` is not given. If that is not enough, the other filters use only one voltage in 4, 16 or 64, and say
`degraded`. A replay that is 5 s behind is treated likewise. A filter also gets fewer particles if one sample would take
over a quarter of the deadline.
"""
