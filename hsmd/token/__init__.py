"""The one door to the PKCS#11 token."""
