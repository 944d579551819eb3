"""Where and when a generation runs: beliefs about engines and traffic, and the plan that follows from them.

Start with `plan.py`. `constants.py` has every number that was chosen by trial.
"""
