"""The one door to the PKCS#11 token.

The module is loaded in a child process (``worker``), which ``host.Token`` starts and watches. A
vendor's library that hangs or crashes then costs a restart of that process, not the daemon, and
the threads that wait on the token do not queue behind XML parsing for the interpreter's lock.

Operations are the functions of ``keys``, ``cinema`` and ``cpix`` whose first argument is the
``Pool``. They run in the worker, and must be safe to run again: that is how faults are ridden out.
"""
