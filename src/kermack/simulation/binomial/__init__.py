"""The method `binomial`."""
