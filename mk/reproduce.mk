# The paper's image experiments on Fashion-MNIST (docs/reports/results.md). Run again, it goes on.

.PHONY: reproduce

reproduce: ## install what is missing, build, run every experiment on Fashion-MNIST
	@scripts/install-packages.sh build quickstart
	@$(MAKE) all
	@$(BUILD)/uaflow experiment configs/experiments/all.yaml
