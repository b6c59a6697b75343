"""This package is the Lambda function that runs the master of a detached run."""
