"""A board gives a node its samples, its link and its time.

open_link(plan)    the Modbus port: `readinto(buffer)` and `send(buffer, length)`, not blocking;
                   `plan` is None when the node has none that it can use
start(plan, ring)  begin to put frames of converter codes in the ring
idle(busy)         called once a turn of the main loop; False ends it
now_us()           a tick count that wraps at 2**30
"""
