"""`solve`: options in, a search set up and run, and a result out."""
