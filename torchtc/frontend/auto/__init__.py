"""The default method: it finds the ordered axes, and blends models on held-out entries.

1. ``axes.py`` and ``facts.py`` describe each sample, and ``outliers/wild.py`` sets plainly wild readings apart.
2. ``folds.py`` and ``trial.py`` lay copies of each kind of gap over observed entries, in crops if the sample is large.
3. ``search.py`` tries the rows of the table in ``candidates.py``, and ``contest.py`` drops those that cannot win. To
   add a model to the default, add a row. ``effort.py`` has all that ``effort`` changes.
4. ``blending.py`` weighs them for each kind of gap. The choice is a plan, which is plain data.
5. ``chosen.py`` builds an ordinary module from the plan. It makes the result, and imposes the rules of ``rules.py``.
6. ``uncertainty.py`` and ``patterns.py`` estimate the error.

Only this package races models, works on crops or stops by held-out entries. A model's own result depends neither on
its batch nor on whether gradients are recorded.
"""
