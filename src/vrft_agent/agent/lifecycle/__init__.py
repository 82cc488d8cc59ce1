"""The rules by which a proposal moves from state to state.

Each public function here works inside its caller's `Database.writing()` transaction and is told the time, so a check
and the change that it guards are one step, whoever else is at work.

    pending ---> approved ---> applied ---> confirmed
       |            |             |             |
       |            +-> failed    +-------------+-> rolled_back
       +------------+-> rejected, expired
       +------------+-------------+-> superseded

Each proposal of a set takes these steps. Those that are not yet in end together, and `half_sets` sees to the others.
"""
