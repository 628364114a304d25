"""CommonRoad's scenes and solutions.

The XML is read here, since each release of commonroad-io drops other parts of it without a word.
"""
