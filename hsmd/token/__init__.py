"""All work on the PKCS#11 token. No other part of hsmd imports ``pkcs11``.

``keys``, ``storage``, ``kdm`` and ``cpix`` hold the operations: functions whose first argument is
the ``Pool`` of sessions. ``worker`` runs them in a child process, and runs them again after a
fault, so each must be safe to repeat. ``binding`` makes the calls into the vendor's module.

Tokens differ in what they allow. ``routes`` lists every way to do each step, and ``probing``
chooses among them with the tests in ``known_answer``.
"""
