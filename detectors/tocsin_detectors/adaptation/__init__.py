"""Going on learning while watching: a record of the background, and thresholds that follow it.

An *entry* sums up a short stretch of one test's scores by their mean (its *level*) and their top
(its *peak*). At each *review*, every minute or more seldom, the entries since the last one go into
the test's *record*, and its threshold may move. An operator may *mark* an alarm as a nuisance or as
real.
"""
