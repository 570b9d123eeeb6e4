"""The dynamic Bayesian network of Luque and Straub (2016)."""
