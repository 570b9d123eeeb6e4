"""Enhanced Bayesian networks (Straub and Der Kiureghian 2010), reduced to discrete ones by sampling."""
