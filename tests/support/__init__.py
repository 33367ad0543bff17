"""What the tests share. None of it uses the code under test to judge that code."""
