"""`bayesgame doctor`. It imports no library until a check needs it, since any may be broken.

checks         What is checked, and the cure for each failure.
examination    Runs each check in a process of its own, and prints the results.
"""
