"""What may be wrong with the stated model, and how likely that is.

priors                  the sizes that each effect can have, with their reasons
effects                 an effect, as columns beside the factored equations
of_...                  the effects that a block may have; `series` has navigation data in the order taken
pool                    the evidence for any set of them, in small dense algebra
explanation             what the run takes from that: corrections, what the tests allow for, and the doubt
descriptions, mends     the same in the user's words
"""
