"""The builders turn a game file's sections into objects, and check that its keys fit together.

Each error names the key that is wrong.
"""
