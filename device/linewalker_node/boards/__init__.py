"""A board gives a node its samples, its links and its time.

open_links(plan)   (port, baud) for each Modbus link; `plan` is None if the node has no settings.
                   A port has `readinto(buffer)` and `send(buffer, length)`, which never block,
                   and says whether it is `sending`, and whether it is `shared` with other units
start(plan, node)  begin to put frames of codes in the ring of the node's pipeline
stop()             cease to
idle(busy)         called once a turn of the main loop; False ends it
now_us()           a tick count that wraps at 2**30
samples_a_turn     how many the main loop may work off before it looks at its links again
"""
