"""Reading and writing files. What could mean two things is refused, with its line.

text         bytes to text. A legacy code page is never guessed: `characters` marks its bytes
toml         TOML text to tables, and the line of a key
policies     a table of policies, from .npy or CSV
csv_layout   the first step for CSV: the separator and the header
csv_doubts   the second: refusing what an unknown byte or a no-break space could change
csv_numbers  the third: cells to numbers, under one decimal mark
arrays       .npz archives, without pickle
atomic       writing, so that a crash leaves the old file or the new
folders      the cache in the user's home
"""
