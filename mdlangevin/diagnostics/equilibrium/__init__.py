"""A model beside runs at equilibrium: their kernel, their correlation functions and their passage times."""
