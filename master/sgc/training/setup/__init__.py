"""The first part of a run reads the data, checks the models and chooses the scheme. It writes nothing."""
