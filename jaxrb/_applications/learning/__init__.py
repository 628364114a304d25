"""Rulebooks from data. Nothing here knows of problems.

preferences       `learn_rulebook`: a lexicographic preference model from paired comparisons
pairs             the score of an order with thresholds, and of every move of one rule
local_search      finds a good fit
branch_and_bound  proves it the best, or betters it
significance      keeps only the priorities that the data establish
demonstrations    `learn_thresholds`
outcomes          reads the tables of both
"""
