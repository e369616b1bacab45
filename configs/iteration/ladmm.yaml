{} # PA-LADMM, whose parameters are the solver keys. Your own: iteration._target_=FILE.py:CLASS
