name: null # the solver chooses. With an option such as basis.degree=3, it is chebyshev.
