build-PyTorchLayer:
	python3 build.py "$(ARTIFACTS_DIR)"
