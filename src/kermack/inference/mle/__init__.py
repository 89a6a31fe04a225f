"""Maximum likelihood, with profile-likelihood intervals."""
