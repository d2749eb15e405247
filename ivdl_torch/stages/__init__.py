"""The steps of a fit, in order: load, nuisances, preliminary effect, final effect, scores.

Each reads columns of the rows and stores new ones. Outcomes are standardised until the scores.
"""
