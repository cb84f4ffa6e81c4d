# A relocatable archive that needs no root, no compiler and no packages (docs/installing.md).
# It has the CUDA back end unless CUDA=0 is given. XZ_OPT goes to xz.

BUNDLE_NAME := uaflow-$(VERSION)-linux-$(MACHINE)
BUNDLE_FOLDER := $(BUILD)/bundle/$(BUNDLE_NAME)
BUNDLE := $(BUILD)/$(BUNDLE_NAME).tar.xz
BUNDLE_MOST_MIB := 45

.PHONY: bundle test-bundle

bundle: ## one archive that runs without root or packages, in build/
	@scripts/install-packages.sh build bundle
	@rm -rf $(BUILD)/bundle $(BUNDLE)
	@$(MAKE) install CUDA=$(if $(filter file,$(origin CUDA)),1,$(CUDA)) \
	    DESTDIR=$(BUNDLE_FOLDER) PREFIX=/ LIBDIR=/lib
	@packaging/bundle.sh $(BUNDLE_FOLDER) $(BUNDLE) $(BUNDLE_MOST_MIB)

test-bundle: bundle ## as root: try the bundle in a bare Debian root, and under Open MPI and MPICH
	@scripts/install-packages.sh test-bundle
	@tests/bundle/check.sh $(BUNDLE) $(BUILD)/test-bundle
