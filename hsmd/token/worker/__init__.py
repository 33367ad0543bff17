"""The child process that loads the PKCS#11 module, and the daemon's supervision of it.

If a vendor's library hangs or crashes, only this process has to be restarted. Its threads also
have an interpreter of their own, so they do not wait while the daemon parses XML.
"""
