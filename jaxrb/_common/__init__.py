"""What every room uses. It imports no other room.

checks     `InputError`, the checks of arguments, and the limits of sizes
labels     pandas objects and masked arrays, which are matched by label
types      the types in public signatures
tables     reports as text, as HTML and as plain data
progress   the progress line, and the time spent waiting for the compiler
real_time  keeping garbage collections out of work with a deadline
"""
