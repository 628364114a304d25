"""The result of a search as plain data, its tables and its file.

result      `Result` and `load`. `stopping`, `contradiction` and `trade_offs` are parts of it
snapshot    what a search needs in order to go on; `sampling` adds to it for the true risk
wording     the verdict, the table and the notes
storage     the file, of format 5. Format 3 added `errors`, 4 `unranked` and `used_up_budget`, and
            5 all that is about draws; `first_version` reads format 1

Later releases must open every format, and resume from it. tests/data/result-v*.npz guard that.
"""
