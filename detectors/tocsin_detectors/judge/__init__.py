"""The judge: from any method's evidence to findings, and to the places that can hear.

It keeps a *record* of each test's background. An *entry* sums up a short stretch of the test's
values by their mean (its *level*) and their top (its *peak*). At each *review*, every minute or
more seldom, the new entries go into the record, and the limits may move. An operator may *mark* an
alarm as a nuisance, and may *accept* one that is still open.
"""
