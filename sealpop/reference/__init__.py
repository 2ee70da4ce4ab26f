"""Three files to read beside Thomas et al. (2019): its model, its particle filter, and the model in PyMC.

They use nothing else in `sealpop`, so they are an independent check of the engines.
"""
