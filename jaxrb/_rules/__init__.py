"""What the user wants: risk measures, rules, rulebooks and their files."""
