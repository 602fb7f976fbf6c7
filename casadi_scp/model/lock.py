"""CasADi's graphs are reference counted without locks, so one thread at a time may build them."""

import os
import threading

SYMBOLIC_WORK = threading.RLock()
if hasattr(os, "register_at_fork"):
    # A fork waits its turn. The child would otherwise inherit half-built graphs, and a lock that nobody releases.
    os.register_at_fork(
        before=SYMBOLIC_WORK.acquire, after_in_parent=SYMBOLIC_WORK.release, after_in_child=SYMBOLIC_WORK.release
    )
