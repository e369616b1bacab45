"""Solving without a trained model. `invert` is in these files:

x as one vector, where its entries lie, the residuals, and their derivative:
    _unknowns, _mesh, _residuals, _jacobian
The priors:
    _stated_priors, _penalties, _matern, _proximal, _constants
The noise, and wild readings:
    _noise_kinds, _noise, _wild, _features
The outer loop, and the reasons for which it ends:
    _search, _stops
A step: for parameters, for fields, and within bounds:
    _least_squares, _trust_region, _bounded
The stages, and the weights:
    _choosing, _assumptions, _evidence, _settling
The choice among kinds of noise and of prior:
    _comparing, _choosing_noise, _selecting, _gibbs
The linear problem, and its two factorisations:
    _quadratic, _exact, _randomised, _whitening, _unpenalised
What the user gets:
    _estimating, _posterior, _departures, _result, _saving
What is said against it:
    _concerns, _checking_derivative, _checking_draws
"""
