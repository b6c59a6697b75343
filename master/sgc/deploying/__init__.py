"""These modules build, deploy and delete the stack, through AWS's SAM CLI."""
