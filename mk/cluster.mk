# Tests on a real Slurm and across hosts, in tests/cluster/. They need root, and take some minutes.
# ARGS may name the checks to run.

.PHONY: test-slurm test-hosts

test-slurm: ## the manual's job script under a Slurm of its own, through time limits and requeues
test-hosts: ## train across two network namespaces, cut the link, and resume

test-slurm test-hosts: test-%:
	@scripts/install-packages.sh build $*
	@$(MAKE) $(BUILD)/uaflow
	@UAFLOW_BUILD=$(BUILD) python3 -B tests/cluster/$*.py $(ARGS)
