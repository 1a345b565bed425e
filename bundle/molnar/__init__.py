"""Finding and removing blunders, after Molnar.

snooping → clusters → batches        a block's suspects, with their common Q_vv
rounds → regions → joint             the procedure itself, for blocks and linear problems alike
robust                               errors too large for that linear theory
"""
