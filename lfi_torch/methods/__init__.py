"""Inference methods: each chooses simulations and turns them into a posterior."""
