"""`gk.fit` on as many runs as an exact solver takes. Start reading at `pipeline.py`.

It decides for one problem at a time, and `stacking.py` joins the trials and outputs of a batch.
Tensors keep the leading axis B that the numerics have, which is one long here.
"""
