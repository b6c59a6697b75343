build-PyTorchLayer:
	"$(or $(SGC_LAYER_HOST_PYTHON),python3)" build.py "$(ARTIFACTS_DIR)"
