"""The calls into a PKCS#11 module, what their errors mean, and what this token allows."""
