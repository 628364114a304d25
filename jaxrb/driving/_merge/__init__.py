"""The paper's highway merge, as an ordinary `Problem`."""
