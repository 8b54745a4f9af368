"""A board gives a node its samples, its links and its time.

open_links(plan)   (port, baud) for each Modbus link; `plan` is None if the node has no settings.
                   A port has `readinto(buffer)` and `send(buffer, length)`, which never block. It
                   says whether it is `sending`, whether that is `urgent` work for the main loop,
                   whether it `is_fast` whatever its baud rate, and whether it is `shared` with
                   other units. One that is not gets `meanwhile()`, to call if it has to wait
start(plan, node)  begin to take samples, and give a trip its output
collect(most)      put up to so many in the ring of the node's pipeline; returns how many are left
waiting()          the same number
batch, batch_us    the most that the main loop may work off at once, and how often it should
has_failed()       whether a converter gives nothing
supervised         whether samples are due, so that their absence is a fault
describe(words)    fill in the registers about its sampling
feed_watchdog()
tend()             do what cannot wait and has no hardware; called between the stages of long work
stop()             cease to take samples, and drop a trip's output
idle(sleep_ms)     called once a turn of the main loop, to sleep so long at most; False ends it
now_us()           a tick count that wraps at 2**30
"""
